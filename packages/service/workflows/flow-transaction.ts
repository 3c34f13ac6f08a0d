// A transaction in a workflow is two calls. The first makes a hold, which can be made again or left to expire. Only once
// the history names that hold does the second confirm it, by its id. So no crash can confirm two.
import { checkInteger } from '../../kit/checks.js';
import { TercetError } from '../../kit/errors.js';
import { checkName } from '../../model/checks.js';
import { HOLD_MAX_MS, TIMEOUT_MAX_MS } from '../../model/limits.js';
import { checkCall } from '../../model/transaction/plan.js';
import { HOLD_HANDLER } from '../../model/transaction/workflow.js';
import { checkFlag, checkFunction, checkOptionNames, checkRetryNames } from '../options.js';
import type { Asked } from './call.js';
import type { FlowCalls } from './flow.js';
import { HOLD_ENDED, type HoldOrder, type MadeHold } from './hold-steps.js';
import type { FlowHold, FlowTransactionOptions, Undoing } from './types.js';

/** How long a transaction's hold waits for its confirm. After a longer outage it is made again. */
const BETWEEN_CALLS_MS = 10 * 60_000;

const OPTIONS = ['name', 'retry', 'timeoutMs'];
const UNDOING_OPTIONS = ['compensate', 'pointOfNoReturn'];

type Options = FlowTransactionOptions & Partial<Undoing> & { holdMs?: number };

interface Held extends MadeHold {
  readonly name: string;
  /** The number of the call that made it. */
  readonly call: number;
}

export function flowTransaction<Tx>(calls: FlowCalls<Tx>, fn: () => unknown, options: Options = {}): Promise<unknown> {
  const what = 'flow.transaction()';
  checkFunction(`The first argument of ${what}`, fn);
  const isHold = options?.holdMs !== undefined;
  checkOptionNames(isHold ? `${what} with holdMs` : what, options, [
    ...OPTIONS,
    'holdMs',
    ...(isHold ? [] : UNDOING_OPTIONS),
  ]);
  const { name = 'transaction', retry, timeoutMs, holdMs = BETWEEN_CALLS_MS } = options;
  checkName(`The name of ${what}`, name);
  checkRetryNames(what, retry);
  checkInteger('holdMs', holdMs, 1, HOLD_MAX_MS);
  if (timeoutMs !== undefined) checkInteger('timeoutMs', timeoutMs, 1, TIMEOUT_MAX_MS);
  const order: HoldOrder = { op: 'prepare', holdMs, timeoutMs };
  const prepare = { ...calls.planOwn(name, HOLD_HANDLER, order, { retry }), anyInput: true, body: fn };
  const reserve = (): Promise<Held> => {
    const made = calls.replay.ask(prepare) as Promise<MadeHold>;
    const call = calls.replay.made;
    return made.then((hold) => ({ ...hold, name, call }));
  };
  if (isHold) return reserve().then((held) => holdOf(calls, held));

  const undo = planUndo(calls, what, options);
  const confirm = async (held: Held): Promise<unknown> => {
    try {
      await decide(calls, held, { op: 'confirm', transactionId: held.transactionId }, undo);
      return held.result;
    } catch (error) {
      if (error instanceof TercetError && error.reason?.name === HOLD_ENDED) return reserve().then(confirm);
      throw error;
    }
  };
  return reserve().then(confirm);
}

function holdOf<Tx>(calls: FlowCalls<Tx>, held: Held): FlowHold<unknown> {
  const { transactionId, result, expiresAt } = held;
  const { undecidedHolds } = calls.replay;
  undecidedHolds.add(transactionId);
  let hasEnded = false;
  const once = (order: HoldOrder, undo?: Asked): Promise<void> => {
    if (!undecidedHolds.has(transactionId))
      throw new TercetError('CONFLICT', `This run has already decided the hold ${transactionId}.`, { transactionId });
    const decided = decide(calls, held, order, undo);
    undecidedHolds.delete(transactionId);
    return decided.catch((error: unknown) => {
      hasEnded = true;
      throw error;
    });
  };
  return {
    transactionId,
    result,
    expiresAt,
    confirm(options) {
      const what = "a hold's confirm()";
      checkOptionNames(what, options ?? {}, [...UNDOING_OPTIONS, 'value']);
      const undo = planUndo(calls, what, options ?? {});
      return once({ op: 'confirm', transactionId, value: options.value }, undo);
    },
    // After a confirm that failed, there is nothing left to release.
    cancel: () => (hasEnded ? Promise.resolve() : once({ op: 'cancel', transactionId })),
  };
}

/** A confirm that has no `undo` is the point of no return. */
function decide<Tx>(
  calls: FlowCalls<Tx>,
  { name, call }: Held,
  order: HoldOrder,
  undo: Asked | undefined,
): Promise<void> {
  const terms = { settles: call, pointOfNoReturn: order.op === 'confirm' && !undo };
  const decided = calls.replay.ask(calls.planOwn(`${order.op} ${name}`.slice(0, 100), HOLD_HANDLER, order, terms));
  if (undo) void calls.replay.ask(undo);
  return decided.then(() => undefined);
}

function planUndo<Tx>(
  calls: FlowCalls<Tx>,
  what: string,
  { compensate, pointOfNoReturn }: Partial<Undoing>,
): Asked | undefined {
  checkFlag('pointOfNoReturn', pointOfNoReturn);
  if (!compensate === !pointOfNoReturn) {
    const message = `A confirmed transaction cannot be undone, so ${what} needs either compensate: { step, input } or pointOfNoReturn: true.`;
    throw new TercetError('INVALID_ARGUMENT', message);
  }
  if (!compensate) return undefined;
  checkOptionNames(`compensate of ${what}`, compensate, ['step', 'input']);
  const undo = calls.planStep(compensate.step, compensate.input, { role: 'undo' });
  // Checked now, since by the time that it is made the confirm has been.
  checkCall(undo.step);
  return undo;
}
