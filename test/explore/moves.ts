// All that can happen next in a world.
import { dueMs } from '../../packages/model/transaction/decision.js';
import {
  type CommitFate,
  type CoordinatorName,
  COORDINATORS,
  type LogCall,
  type ServiceName,
  SERVICES,
  TICK_MS,
} from './messages.js';
import { callerOf, isServed, type Parts, type State, type Task } from './state.js';
import { excluding, including, type Unique, unique } from './values.js';

/** Nothing that a world waits for is further off than this. */
const HORIZON_MS = 10 * TICK_MS;
const END_WAITS = unique({ kind: 'endWaits' });
const GIVE_UP = unique({ kind: 'giveUp' });

export const FAULTS = [
  'a coordinator crashes',
  'a service crashes',
  'a stream breaks',
  'a request times out',
  'a wait runs out',
  'a write to the log fails, and may be made later',
  'a write to the log is made, but fails',
  'a write to the log is made, but seems to have lost a race',
  'a local commit is made, but fails',
  'a local commit fails',
  'a call is delivered twice',
  'a call fails, but runs on',
] as const;

export type Fault = (typeof FAULTS)[number];

export type Move = { readonly fault?: Fault } & (
  | { readonly kind: 'arrive'; readonly message: State['network'][number] }
  | { readonly kind: 'logCall'; readonly coordinator: CoordinatorName; readonly call: Unique<LogCall> }
  | { readonly kind: 'look'; readonly coordinator: CoordinatorName; readonly transactionId: string }
  | { readonly kind: 'timer'; readonly coordinator: CoordinatorName; readonly delayMs: number }
  | { readonly kind: 'endWaits'; readonly coordinator: CoordinatorName }
  | { readonly kind: 'transact' | 'giveUp' | 'failCall' | 'repeatCall'; readonly task: Task }
  | { readonly kind: 'crashService'; readonly service: ServiceName }
  | { readonly kind: 'crashCoordinator'; readonly coordinator: CoordinatorName; readonly next: CoordinatorName }
  | {
      readonly kind: 'breakStream';
      readonly service: ServiceName;
      readonly coordinator: CoordinatorName;
      readonly next: CoordinatorName;
    }
  | { readonly kind: 'tick' }
);

export const TICK: Move = { kind: 'tick' };

/** What will happen if nothing goes wrong. */
export async function ordinaryMoves(parts: Parts, state: State): Promise<Move[]> {
  const moves: Move[] = [];
  for (const message of state.network) if (!isStray(state, message)) moves.push({ kind: 'arrive', message });
  for (const task of state.tasks) {
    if (task.view.awaitsDatabase) moves.push({ kind: 'transact', task });
    if (task.view.call && !isServed(state, task.view.call)) moves.push({ kind: 'failCall', task });
  }
  for (const coordinator of COORDINATORS) {
    const { logCalls, timersMs, queues } = state[coordinator].view;
    for (const call of logCalls) moves.push({ kind: 'logCall', coordinator, call });
    // What a scan or a timer starts would only queue behind these.
    if (logCalls.length > 0) continue;
    for (const delayMs of new Set(timersMs)) moves.push({ kind: 'timer', coordinator, delayMs });
    const { value: found } = await parts.toLog({ ...state }, unique({ kind: 'scan', queues }));
    for (const transactionId of found as string[]) moves.push({ kind: 'look', coordinator, transactionId });
  }
  return moves;
}

/** What will happen once nothing else can: waits run out, and deadlines pass. */
export function idleMoves(state: State): Move[] {
  const waiting = COORDINATORS.filter((name) => state[name].view.timersMs.length > 0);
  const moves: Move[] = waiting.map((coordinator) => ({ kind: 'endWaits', coordinator }));
  const nowMs = state.tick * TICK_MS;
  const isAhead = (atMs: number): boolean => atMs > nowMs && atMs <= nowMs + HORIZON_MS;
  return state.log.view.transactions.map(dueMs).some(isAhead) ? [...moves, TICK] : moves;
}

/** A message that nobody waits for may arrive at any time, or never. */
export function strayMoves(state: State): Move[] {
  return state.network.filter((message) => isStray(state, message)).map((message) => ({ kind: 'arrive', message }));
}

export function faultyMoves(state: State): Move[] {
  const moves: Move[] = [];
  for (const coordinator of COORDINATORS) {
    const { logCalls, timersMs, requests, remembered, workOut } = state[coordinator].view;
    for (const call of logCalls) {
      if (call.kind !== 'write') continue;
      moves.push(
        { kind: 'logCall', coordinator, call, fault: 'a write to the log fails, and may be made later' },
        { kind: 'logCall', coordinator, call, fault: 'a write to the log is made, but fails' },
        { kind: 'logCall', coordinator, call, fault: 'a write to the log is made, but seems to have lost a race' },
      );
    }
    if (timersMs.length > 0 && requests.length > 0)
      moves.push({ kind: 'endWaits', coordinator, fault: 'a wait runs out' });
    const askers = state.tasks.filter(({ view }) => view.coordinator === coordinator && view.unanswered.length > 0);
    if (logCalls.length + timersMs.length + remembered.length + workOut.length > 0) {
      for (const next of COORDINATORS)
        moves.push({ kind: 'crashCoordinator', coordinator, next, fault: 'a coordinator crashes' });
    }
    for (const service of SERVICES) {
      const isAsking = askers.some(({ view }) => view.service === service);
      if (!isAsking && !workOut.some((work) => work.service === service)) continue;
      for (const next of isAsking ? COORDINATORS : [coordinator])
        moves.push({ kind: 'breakStream', service, coordinator, next, fault: 'a stream breaks' });
    }
  }
  for (const service of SERVICES) {
    if (state.tasks.some(({ view }) => view.service === service))
      moves.push({ kind: 'crashService', service, fault: 'a service crashes' });
  }
  for (const task of state.tasks) {
    const { awaitsDatabase, unanswered, call } = task.view;
    if (unanswered.length > 0) moves.push({ kind: 'giveUp', task, fault: 'a request times out' });
    if (awaitsDatabase) {
      moves.push(
        { kind: 'transact', task, fault: 'a local commit is made, but fails' },
        { kind: 'transact', task, fault: 'a local commit fails' },
      );
    }
    if (call && isServed(state, call)) {
      moves.push(
        { kind: 'repeatCall', task, fault: 'a call is delivered twice' },
        { kind: 'failCall', task, fault: 'a call fails, but runs on' },
      );
    }
  }
  return moves;
}

export async function make(parts: Parts, from: State, move: Move): Promise<State> {
  const state = { ...from };
  if (move.fault) state.faultsLeft--;
  switch (move.kind) {
    case 'arrive': {
      const { message } = move;
      state.network = excluding(state.network, message);
      if (message.kind === 'request') await parts.toCoordinator(state, message.to, message);
      else if (message.kind === 'outcome') await parts.toCoordinator(state, message.of.from, message);
      else if (message.kind === 'callReply') await parts.toCaller(state, message);
      else await parts.toLog(state, message);
      break;
    }
    case 'logCall':
      await callLog(parts, state, move.coordinator, move.call, move.fault);
      break;
    case 'look':
      await parts.toCoordinator(state, move.coordinator, unique({ kind: 'look', transactionId: move.transactionId }));
      break;
    case 'timer':
      await parts.toCoordinator(state, move.coordinator, unique({ kind: 'timer', delayMs: move.delayMs }));
      break;
    case 'endWaits':
      await parts.toCoordinator(state, move.coordinator, END_WAITS);
      break;
    case 'transact': {
      const on = state[move.task.view.service];
      await parts.toTask(state, move.task, unique({ kind: 'transact', on, fate: fateOf(move.fault) }));
      break;
    }
    case 'giveUp':
      await parts.toTask(state, move.task, GIVE_UP);
      break;
    case 'failCall':
      await parts.toTask(state, move.task, unique({ kind: 'callReply', to: move.task.view.call! }));
      break;
    case 'repeatCall':
      await parts.redeliver(state, move.task.view.call!);
      break;
    case 'crashService':
      state.tasks = state.tasks.filter(({ view }) => view.service !== move.service);
      for (const coordinator of COORDINATORS) await breakStream(parts, state, move.service, coordinator, coordinator);
      break;
    case 'crashCoordinator': {
      // What was on its way to it is lost, but a write that it had sent may still be made.
      const writes = state[move.coordinator].view.logCalls.filter(({ kind }) => kind === 'write');
      const others = state.network.filter((message) => message.kind !== 'request' || message.to !== move.coordinator);
      state.network = writes.reduce<State['network']>(including, others);
      await parts.boot(state, move.coordinator);
      await parts.reconnect(state, SERVICES, move.coordinator, move.next);
      break;
    }
    case 'breakStream':
      await breakStream(parts, state, move.service, move.coordinator, move.next);
      break;
    case 'tick':
      state.tick++;
  }
  state.network = state.network.filter((message) => !isMoot(state, message));
  return state;
}

async function callLog(
  parts: Parts,
  state: State,
  coordinator: CoordinatorName,
  call: Unique<LogCall>,
  fault: Fault | undefined,
): Promise<void> {
  if (!fault) return parts.toCoordinator(state, coordinator, await parts.toLog(state, call));
  if (fault !== 'a write to the log fails, and may be made later') await parts.toLog(state, call);
  else state.network = including(state.network, call);
  const value = fault === 'a write to the log is made, but seems to have lost a race' ? [] : undefined;
  await parts.toCoordinator(state, coordinator, unique({ kind: 'logReply', to: call, value }));
}

async function breakStream(
  parts: Parts,
  state: State,
  service: ServiceName,
  coordinator: CoordinatorName,
  next: CoordinatorName,
): Promise<void> {
  await parts.toCoordinator(state, coordinator, unique({ kind: 'breakStream', service }));
  await parts.reconnect(state, [service], coordinator, next);
}

function fateOf(fault: Fault | undefined): CommitFate {
  if (!fault) return 'acknowledged';
  return fault === 'a local commit fails' ? 'not made' : 'made, but unknown';
}

function isStray({ tasks }: State, message: State['network'][number]): boolean {
  if (message.kind === 'outcome' || message.kind === 'callReply') return false;
  return message.kind !== 'request' || !tasks.some(({ view }) => view.unanswered.includes(message));
}

/** A reply whose caller has moved on, and a late write that can no longer be made, are as good as lost. */
function isMoot(state: State, message: State['network'][number]): boolean {
  if (message.kind === 'callReply') return !callerOf(state, message.to);
  if (message.kind !== 'write') return false;
  const { records } = state.log.view;
  return message.writes.every(({ id, version }) => records.some((held) => held.id === id && held.version >= version));
}
