import type { Bug } from './bugs.js';
import { simulated } from './simulated.js';

const RELAY = 'packages/messaging/bus/outbox/relay.ts';
const QUEUE = 'packages/messaging/bus/queue/table.ts';
const TAKE = 'packages/messaging/bus/inbox/take.ts';
const INBOX = 'packages/messaging/bus/inbox/table.ts';
const MARKER = 'packages/messaging/held/markers.ts';

/** Only the seeds with messages can catch these. */
export const MESSAGE_BUGS: readonly Bug[] = [
  simulated(
    'failed-send-leaves-outbox',
    RELAY,
    "result.kind === 'sent' ? undefined",
    "result.kind !== 'noSubscriber' ? undefined",
  ),
  simulated('unheard-message-dropped', 'packages/coordinator/messages/fan-out.ts', '=> length > 0', '=> true'),
  simulated(
    'delay-ignored',
    'packages/messaging/bus/outbox/table.ts',
    'id, delayMs, delayMs, orderingKey',
    'id, delayMs, 0, orderingKey',
  ),
  simulated(
    'given-up-message-blocks-key',
    'packages/messaging/bus/outbox/pending.ts',
    'await table.promoteAfter(sql, locked);',
    '',
  ),
  simulated(
    'batch-taken-before-stored',
    'packages/messaging/bus/coordinator-transport.ts',
    'await take(batch);',
    'void take(batch).catch(() => {});',
  ),
  simulated('resend-not-known-as-duplicate', TAKE, 'event.source, event.id)', 'toBase64(bytes))'),
  simulated('overtaken-run-commits', INBOX, "message, 'done', PENDING)", "message, 'done', 'TRUE')"),
  simulated(
    'lapsed-claim-still-writes',
    INBOX,
    'locked && [claim, shielded(claim)].includes(String(locked.row.claim)) ? locked : undefined',
    'locked && { ...locked, row: { ...locked.row, details: locked.row.details ?? packJson({}) } }',
  ),
  simulated('every-row-heads-its-key', QUEUE, 'row.lane === null ? row.seq :', 'true ? row.seq :'),
  simulated('dead-message-passed', QUEUE, '= ${strand}, TRUE)`', "= ${strand}, TRUE) AND n.state <> 'dead'`"),
  simulated('parked-message-forgotten', INBOX, 'await this.#promoteBehind(sql, message);', ''),
  simulated('key-shared-by-publishers', QUEUE, 'strand === NO_STRAND ? undefined :', 'true ? undefined :'),
  simulated(
    'crashing-message-never-dead',
    'packages/messaging/bus/inbox/scheduler.ts',
    'hasLapsed(head.row) || historyOf(head.row).loneRuns !== undefined',
    'false',
  ),
  simulated(
    'suspects-run-together',
    'packages/messaging/bus/inbox/scheduler.ts',
    'this.#isolation.alone(extent, deliver)',
    'deliver()',
  ),
  simulated(
    'retry-time-ignored',
    'packages/messaging/bus/inbox/setbacks.ts',
    ' && nowMs - failingSinceMs >= settings.retryForMs',
    '',
  ),
  simulated(
    'unknown-class-dead-at-once',
    'packages/messaging/bus/inbox/subscriber-run.ts',
    '!(thrown instanceof UnknownToReader)',
    'true',
  ),
  simulated(
    'older-release-acquits-crashing-message',
    'packages/messaging/bus/inbox/setbacks.ts',
    'loneRuns && loneRuns - 1',
    'undefined',
  ),
  simulated('first-receipt-completes', 'packages/messaging/bus/outbox/receipts.ts', ' && awaited.length === 0', ''),
  simulated('receipt-before-handling', TAKE, "record?.state === 'done'", 'record'),
  simulated('lost-receipt-not-repeated', TAKE, 'handled.push(event)', 'void event'),
  simulated('resend-for-others-goes-dead', TAKE, 'isResendForOthers(arrival.event, service)', 'false'),
  simulated(
    'discarded-message-comes-back',
    'packages/messaging/bus/inbox/dead.ts',
    'event && asksForReport(event)',
    'false',
  ),
  simulated('horizon-misses-newest-purged', TAKE, 'eventMs <= (purgedMs', 'eventMs < (purgedMs'),
  simulated(
    'purge-takes-failing-messages',
    'packages/messaging/bus/purge.ts',
    "sql, 'dropped', retentionMs",
    "sql, 'retry', retentionMs",
  ),
  simulated('check-back-always-commits', MARKER, "return kind === 'run';", 'return true;'),
  simulated('check-back-shuts-nothing-out', MARKER, "entry.kind !== 'first'", 'false'),
  simulated(
    'unknown-commit-discards-message',
    MARKER,
    "if (!ended) return { kind: 'rolledBack'",
    "if (true) return { kind: 'rolledBack'",
  ),
  simulated(
    'unknown-answer-discards-message',
    'packages/messaging/held/service/check-back-poller.ts',
    "else if (answer === 'rollback')",
    "else if (answer !== 'commit')",
  ),
  simulated(
    'held-message-sent-only-once',
    'packages/model/message/record.ts',
    'const dueMs = nowMs + delayMs(roundSends);',
    'const dueMs = nowMs + 1e9;',
  ),
];
