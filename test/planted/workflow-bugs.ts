// Bugs in workflows' replays and compensations, in starts with tx, and in schedules.
import type { Bug } from './bugs.js';
import { simulated } from './simulated.js';

const SAGA = 'packages/model/transaction/saga.ts';
const WORKER = 'packages/service/workflows/workflow-worker.ts';
const STARTS = 'packages/service/sagas/committed-starts.ts';

export const WORKFLOW_BUGS: readonly Bug[] = [
  simulated(
    'replay-hears-endings-in-call-order',
    'packages/coordinator/transactions/history.ts',
    '  const all = saga.flow.events;\n',
    'const all = [...saga.flow.events];\nif (all.at(-1)! < 0 && all.at(-2)! < all.at(-1)!) all.push(...all.splice(-2).reverse());\n',
  ),
  simulated(
    'record-differs-at-each-replay',
    'packages/service/workflows/replay.ts',
    'call.resolve(value));',
    "call.resolve(call.step.role === 'record' ? `${String(value)} ${this.logged}` : value));",
  ),
  simulated(
    'stale-turn-repeats-its-calls',
    'packages/model/transaction/turn.ts',
    '  if (events.slice(turn.seen).some((event) => event > 0)) return workflow;\n',
    '',
  ),
  simulated(
    'workflow-compensated-forwards',
    SAGA,
    'sent.reverse().flatMap(',
    '(isWorkflow(transaction) ? sent : sent.reverse()).flatMap(',
  ),
  simulated(
    'caught-step-not-compensated',
    SAGA,
    "return [{ branch, phase: 'cancel' }];",
    "return failure ? [] : [{ branch, phase: 'cancel' }];",
  ),
  simulated(
    'transaction-in-flight-not-undone',
    SAGA,
    "[{ branch, phase: 'resolve' }, ...undo]",
    "[{ branch, phase: 'resolve' }]",
  ),
  simulated(
    'transaction-undone-though-unconfirmed',
    'packages/model/transaction/workflow.ts',
    'const undo = ending.failure && ended.work[index + 1];',
    'const undo = undefined as WorkItem | undefined;',
  ),
  simulated('late-hold-left-behind', WORKER, 'if (!running.includes(call)) throw', 'if (running.includes(-1)) throw'),
  simulated(
    'early-signal-from-anyone',
    'packages/model/transaction/workflow-signals.ts',
    'named.find(({ service }) => maySignal(workflow, step, service))',
    'named[0]',
  ),
  simulated(
    'start-left-behind-never-sent',
    STARTS,
    'this.#rows.after(sql, this.#cursor)',
    "this.#rows.after(sql, 'z')",
  ),
  simulated(
    'start-sent-before-its-commit',
    STARTS,
    '    adopted.afterCommit(',
    'void link.request(start.request).catch(() => {});\nadopted.afterCommit(',
  ),
  simulated(
    'claimed-tick-dropped',
    'packages/coordinator/transactions/schedules.ts',
    'before?.claim ? this.#startClaimed(before, before.claim) : change(before)',
    'before?.claim && round > 0 ? this.#startClaimed(before, before.claim) : change(before?.claim ? { ...before, claim: undefined } : before)',
  ),
];
