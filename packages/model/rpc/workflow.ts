// What a workflow's function is told of its run, and what it answers.
import type { PlannedStep } from '../transaction/plan.js';
import { bulkOfRefusal, type LoggedReason } from '../transaction/reason.js';

/** Generous for a step's names and options, or for an error's message. */
const EVENT_BYTES = 2_000;
const SENDER_BYTES = 110;

/** Something that the function asked for. Calls are numbered from 1, in the order in which they were made. */
export interface Call {
  readonly step: PlannedStep;
  /** A step's input, or the value to record. */
  readonly input: Uint8Array;
}

/** With neither a result nor a failure, the time of a wait is up. */
export interface CallEnding {
  readonly call: number;
  readonly result?: Uint8Array;
  readonly failure?: LoggedReason;
}

/** It has one of the two. */
export interface HistoryEvent {
  readonly asked?: Call;
  readonly ended?: CallEnding;
}

/** A page of what has happened to a run, in order. */
export interface History {
  /** How many events come before these. */
  readonly from: number;
  readonly events: readonly HistoryEvent[];
  /** How many the run has. */
  readonly total: number;
  /** How many of those are calls. */
  readonly calls: number;
  /** The name under which the function was offered when the run began. */
  readonly handler: string;
  /** The calls whose runs are still wanted. Given only in a page that starts past the end. */
  readonly running?: readonly number[];
  /** Given if `from` is 0. */
  readonly input?: Uint8Array;
}

/** What the function did once it had been told of `seen` events: it made calls, returned or threw. */
export interface Turn {
  readonly seen: number;
  readonly calls: readonly Call[];
  readonly result?: Uint8Array;
  readonly thrown?: LoggedReason;
}

export function bulkOfCall({ step, input }: Call): number {
  return EVENT_BYTES + input.length + (step.signalFrom?.length ?? 0) * SENDER_BYTES;
}

export function bulkOfHistoryEvent({ asked, ended }: HistoryEvent): number {
  return asked ? bulkOfCall(asked) : EVENT_BYTES + (ended?.result?.length ?? 0) + bulkOfRefusal(ended?.failure);
}

export function bulkOfHistory(history: History | undefined): number {
  return history?.events.reduce((bytes, event) => bytes + bulkOfHistoryEvent(event), history.input?.length ?? 0) ?? 0;
}

export function bulkOfTurn(turn: Turn | undefined): number {
  const ending = (turn?.result?.length ?? 0) + bulkOfRefusal(turn?.thrown);
  return turn?.calls.reduce((bytes, call) => bytes + bulkOfCall(call), ending) ?? 0;
}
