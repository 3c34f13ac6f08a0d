import { HOLD_BUGS } from './hold-bugs.js';
import { LIMIT_BUGS } from './limit-bugs.js';
import { MESSAGE_BUGS } from './message-bugs.js';
import { SEARCH_BUGS } from './search-bugs.js';
import { WORKFLOW_BUGS } from './workflow-bugs.js';
import { simulated } from './simulated.js';

export interface Patch {
  readonly file: string;
  /** Must occur exactly once in the file. */
  readonly from: string;
  readonly to: string;
}

export interface Bug {
  readonly name: string;
  /** Whether it is in a statement that a database is sent. */
  readonly inSql?: true;
  readonly catcher: 'simulation' | 'search' | 'chaos';
  readonly patches: readonly Patch[];
}

const BARRIER = 'packages/service/barrier/barrier.ts';
const DECISION = 'packages/model/transaction/decision.ts';
const TREE = 'packages/model/transaction/tree.ts';
const SCOPE = 'packages/service/scopes/scope.ts';
const LEDGER = 'packages/coordinator/transactions/ledger.ts';
const SAGA = 'packages/model/transaction/saga.ts';
const EXTERNAL_RUN = 'packages/service/sagas/external-run.ts';
const SQLITE_LOG = 'packages/coordinator/store/sqlite.ts';

function inSql(bug: Bug): Bug {
  return { ...bug, inSql: true };
}

export const BUGS: readonly Bug[] = [
  inSql(simulated('no-empty-rollback-marker', BARRIER, "${nowMs}, 'cancel', 1)", "${nowMs}, 'try', 1)")),
  inSql(simulated('no-anti-suspension', BARRIER, "${nowMs}, 'cancel', 1)", "${nowMs}, 'cancel', 0)")),
  inSql(
    simulated(
      'repeated-try-looks-new',
      BARRIER,
      "this.#dialect.skipExisting('branch')",
      "'ON CONFLICT (transaction_id, branch) DO UPDATE SET repeats = repeats + 1'",
    ),
  ),
  inSql(simulated('cancel-reads-any-branch', BARRIER, ' AND p.branch = t.branch)', ')')),
  inSql(
    simulated(
      'cancel-overtakes-external-try',
      BARRIER,
      'SELECT origin, cancelled, repeats, running,',
      'SELECT origin, cancelled, repeats, 0 AS running,',
    ),
  ),
  {
    name: 'unconditional-log-update',
    inSql: true,
    catcher: 'chaos',
    patches: [{ file: SQLITE_LOG, from: 'WHERE id = ? AND version = ?', to: 'WHERE id = ? AND version >= ?' }],
  },
  {
    name: 'key-not-unique-in-log',
    inSql: true,
    catcher: 'chaos',
    patches: [
      {
        file: SQLITE_LOG,
        from: 'VALUES (?, 1, ?, ?, ?, ?, ?, ?, ?, ?, ?)',
        to: 'VALUES (?, 1, ?, ?, ?, ?, ?, ?, ?, iif(? IS NULL, NULL, randomblob(16)), ?)',
      },
    ],
  },
  simulated(
    'unconditional-decision',
    DECISION,
    'if (decisionOf(transaction.status)) return transaction;',
    'if (transaction.reason) return transaction;',
  ),
  simulated(
    'lost-race-taken-as-written',
    LEDGER,
    'if (written.has(entry.id)) {',
    'if (written.has(entry.id) || write.version > 1) {',
  ),
  simulated(
    'reply-before-commit',
    LEDGER,
    'let written: Set<string>;',
    'for (const { entry, transaction } of planned) for (const waiter of entry.waiters) if (!waiter.refusal) waiter.resolve(transaction);\nlet written: Set<string>;',
  ),
  simulated(
    'key-answered-before-it-is-held',
    'packages/coordinator/transactions/operations.ts',
    'early && key === undefined && !onSettled',
    'early && !onSettled',
  ),
  simulated(
    'call-before-begin-is-logged',
    'packages/service/scopes/calls.ts',
    'if (scope.membership.unlogged)',
    'if (false)',
  ),
  simulated(
    'lost-begin-restarts-timeout',
    'packages/service/scopes/unlogged-begin.ts',
    '{ ...membership.unlogged, timeoutMs }',
    '{ ...membership.unlogged, begunMs: undefined, deadlineMs: undefined }',
  ),
  simulated(
    'settled-at-first-success',
    'packages/coordinator/transactions/watchers.ts',
    "if (foreseen?.status !== 'confirmed') return false;\n    this.notify({ ...foreseen,",
    "if (!foreseen) return false;\n    this.notify({ ...foreseen, status: 'confirmed',",
  ),
  simulated(
    'settled-forgotten-after-crash',
    'packages/service/connection/link.ts',
    'return this.#settledEarly.has(transactionId);',
    'return false;',
  ),
  simulated('commit-check-skipped', DECISION, "if (check.kind === 'whole') {", "if (check.kind !== 'whole' || true) {"),
  simulated(
    'unused-branch-confirmed',
    TREE,
    '|| tries.delete(position)) continue;',
    '|| tries.delete(position) || true) continue;',
  ),
  simulated('refused-step-does-not-poison', SCOPE, 'to reuse.\n      this.fail({ error });', 'to reuse.'),
  simulated('caught-error-does-not-poison', SCOPE, 'this.#failure ??= failure;', ''),
  simulated(
    'running-step-ignored',
    SCOPE,
    'for (const [position, what] of this.#running) {',
    'for (const [position, what] of []) {',
  ),
  simulated(
    'attempt-does-not-wait',
    'packages/coordinator/transactions/operations.ts',
    'keep || !tree.hasWorkBelow(transaction, position)',
    'true',
  ),
  simulated(
    'group-acknowledged-early',
    'packages/service/worker/confirm-groups.ts',
    'if (others.length === 0) return this.#ports.runAlone(first);',
    'if (others.length === 0) return this.#ports.runAlone(first);\nfor (const job of jobs) this.#ports.committed(job);',
  ),
  simulated(
    'key-taken-from-live-run',
    'packages/coordinator/transactions/operations.ts',
    "holder.status !== 'cancelled' ||",
    '',
  ),
  simulated(
    'fingerprint-ignored',
    'packages/coordinator/transactions/operations.ts',
    'holder.fingerprint !== fingerprint',
    'false',
  ),
  simulated(
    'cancels-in-try-order',
    DECISION,
    'branchesWithoutWork(transaction).reverse()',
    'branchesWithoutWork(transaction)',
  ),
  simulated(
    'redelivery-with-other-arguments',
    TREE,
    "first.digest === second.digest ? undefined : 'other arguments'",
    'undefined',
  ),
  simulated(
    'unknown-commit-reported-as-failure',
    'packages/service/scopes/waiting.ts',
    "return new TercetError('OUTCOME_UNKNOWN',",
    "return new TercetError('UNAVAILABLE',",
  ),
  simulated(
    'lease-never-ends',
    'packages/model/transaction/work.ts',
    'item.lease && item.lease.untilMs <= nowMs',
    'false',
  ),
  simulated(
    'deaths-not-counted',
    'packages/coordinator/intake/session.ts',
    "? 'lost' : 'released'",
    "? 'released' : 'released'",
  ),
  simulated('neighbours-blamed', 'packages/model/transaction/losses.ts', '(alone ? 1 : 0)', '1'),
  simulated(
    'result-lost-before-phase-two',
    'packages/service/actions/handler.ts',
    'result: tried?.result,',
    'result: undefined,',
  ),
  simulated('compensations-all-at-once', SAGA, 'place === 0 ? undefined : [work.length - 1]', 'undefined'),
  simulated(
    'step-in-flight-not-compensated',
    SAGA,
    "item.phase === 'run' && item.sentMs !== undefined",
    "item.phase === 'run' && item.sentMs !== undefined && branchOf(transaction, item).result !== undefined",
  ),
  simulated(
    'point-of-no-return-not-asked',
    SAGA,
    'if (index === undefined) return compensate(',
    'if (index === undefined || reason) return compensate(',
  ),
  simulated(
    'parallel-step-not-awaited',
    SAGA,
    'while (stage.every((item) => item.done)) {',
    'while (work.at(-1)?.done ?? work.length === 0) {',
  ),
  simulated(
    'outage-counted-against-step',
    'packages/service/sagas/step-run.ts',
    '(await this.#wasServed(local))',
    'true',
  ),
  simulated('lost-reply-not-recorded', EXTERNAL_RUN, 'if (finding) await', 'if (false) await'),
  simulated('dead-run-taken-for-none', BARRIER, "(isRunning && row?.origin !== 'denied')", 'false'),
  simulated(
    'unstorable-result-cancels',
    EXTERNAL_RUN,
    "return { kind: 'unknown', why, permanent: true };",
    "return { kind: 'refused', error };",
  ),
  simulated(
    'step-not-bound-to-its-database',
    'packages/model/transaction/work.ts',
    'if (branch.database === ANY_DATABASE) branches',
    'if (false) branches',
  ),
  simulated(
    'one-queue-takes-every-connection',
    'packages/kit/fair-share.ts',
    'Math.max(Math.floor((held + free) * LEFT_TO_OTHERS), 1)',
    '0',
  ),
  simulated(
    'handlers-share-one-queue',
    'packages/service/scheduler/scheduler.ts',
    '    let queue = byName.get(name);',
    "name = '';\nlet queue = byName.get(name);",
  ),
  ...HOLD_BUGS,
  ...SEARCH_BUGS,
  simulated(
    'delta-misses-a-changed-item',
    'packages/coordinator/transactions/deltas.ts',
    'of changedIndexes(before, after))',
    'of changedIndexes(before, after).filter((at, _, all) => at >= before.length || at === all.at(-1)))',
  ),
  ...LIMIT_BUGS,
  ...WORKFLOW_BUGS,
  ...MESSAGE_BUGS,
];
