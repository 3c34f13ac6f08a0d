// A workflow names its signals, and who may send them, only as it comes to wait for them. So one that comes early is kept
// unjudged, and each sender's apart.
import { TercetError } from '../../kit/errors.js';
import { EARLY_SIGNALS_MAX_CHARS, EARLY_SIGNALS_OF_SENDER_MAX_CHARS } from '../limits.js';
import { activeIndexes } from './active-work.js';
import { branchOf, type Signal, type Transaction, type WorkItem } from './model.js';
import { maySignal, refuseSignal } from './signal.js';
import type { Moment } from './work.js';
import { endCall, freeChars, withFlow, type Workflow } from './workflow.js';

export function signalWorkflow(workflow: Workflow, signal: Signal, at: Moment): Transaction {
  const { name, value, service } = signal;
  const branch = workflow.branches.findIndex(({ step }) => step?.signal && step.name === name);
  refuseSignal(workflow, workflow.branches[branch]?.step, signal);
  if (branch < 0) return keepEarly(workflow, signal);
  const waiting = activeIndexes(workflow.work).find((index) => workflow.work[index]?.branch === branch);
  if (waiting === undefined) return workflow;
  if (value.length > freeChars(workflow)) throw tooLarge(workflow, "the run's history is full");
  return endCall(workflow, waiting, { result: value, signalledBy: service }, at);
}

/** Ends a wait that has just begun, if an allowed sender's signal is there. The others of its name are dropped. */
export function takeEarlySignal(workflow: Workflow, index: number, at: Moment): Workflow {
  const { step } = branchOf(workflow, workflow.work[index] as WorkItem);
  const { early = [] } = workflow.saga.flow;
  const named = early.filter(({ name }) => name === step?.name);
  if (named.length === 0) return workflow;
  const rest = withFlow(workflow, { early: early.filter((each) => !named.includes(each)) });
  const first = named.find(({ service }) => maySignal(workflow, step, service));
  return first ? endCall(rest, index, { result: first.value, signalledBy: first.service }, at) : rest;
}

function keepEarly(workflow: Workflow, signal: Signal): Workflow {
  const { early = [] } = workflow.saga.flow;
  const own = early.filter(({ service }) => service === signal.service);
  if (workflow.finishedMs !== undefined || own.some(({ name }) => name === signal.name)) return workflow;
  const charsWith = (kept: readonly Signal[]): number => JSON.stringify([...kept, signal]).length;
  if (charsWith(own) > EARLY_SIGNALS_OF_SENDER_MAX_CHARS || charsWith(early) > EARLY_SIGNALS_MAX_CHARS) {
    throw tooLarge(workflow, 'too much is kept already for waits that it has not reached');
  }
  return withFlow(workflow, { early: [...early, signal] });
}

function tooLarge({ id: transactionId }: Transaction, why: string): TercetError {
  const message = `Workflow ${transactionId} has no room for this signal: ${why}. Store the data elsewhere and pass its id.`;
  return new TercetError('LIMIT_EXCEEDED', message, { transactionId });
}
