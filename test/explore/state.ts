// The state of a whole world, and how messages find their way in it.
import { CoordinatorProgram, type CoordinatorView, type Offers } from './coordinator.js';
import { type Contents, EMPTY } from './database.js';
import type { Fact } from './facts.js';
import { LogProgram, type LogView, type Scan } from './log.js';
import { Machine, type Stage } from './machine.js';
import {
  type CallMessage,
  type CallReply,
  type CoordinatorInput,
  type CoordinatorName,
  type CoordinatorOutput,
  COORDINATORS,
  type LogCall,
  type LogReply,
  type OutcomeMessage,
  type RequestMessage,
  type ServiceName,
  type TaskInput,
  type TaskOutput,
} from './messages.js';
import { TaskProgram, type TaskView } from './task.js';
import { excluding, including, type Unique, unique } from './values.js';
import type { World } from './worlds.js';

export type Task = Stage<TaskInput, TaskOutput, TaskView>;
export type Coordinator = Stage<CoordinatorInput, CoordinatorOutput, CoordinatorView>;

/** Never changed, once a move has made it. */
export interface State {
  faultsLeft: number;
  tick: number;
  /** How many calls have been delivered again. It keeps their names apart. */
  redeliveries: number;
  log: Stage<LogCall | Scan, LogReply, LogView>;
  c1: Coordinator;
  c2: Coordinator;
  shop: Unique<Contents>;
  bank: Unique<Contents>;
  tasks: readonly Task[];
  /** On its way, and can arrive in any order. A write here is one that its coordinator has given up on. */
  network: readonly Unique<RequestMessage | OutcomeMessage | CallReply | LogCall>[];
  facts: Unique<{ readonly list: readonly Unique<Fact>[] }>;
}

export function keyOf({ tick, redeliveries, log, c1, c2, shop, bank, tasks, network, facts }: State): number[] {
  const numbers = [tick, redeliveries, log.number, c1.number, c2.number, shop.number, bank.number, facts.number];
  for (const { number } of tasks) numbers.push(number);
  for (const { number } of network) numbers.push(number);
  return numbers;
}

/** The machines of one world. Each method changes the state that it is given, which must be a move's own copy. */
export class Parts {
  readonly log = new Machine(() => new LogProgram());
  readonly coordinators: Machine<CoordinatorInput, CoordinatorOutput, CoordinatorView>;
  readonly tasks: Machine<TaskInput, TaskOutput, TaskView>;
  /** The requests, by `op`, that have had a provisional answer. */
  readonly answeredEarly = new Set<string>();
  readonly #world: World;

  constructor(world: World, offers: Offers) {
    this.#world = world;
    this.coordinators = new Machine(() => new CoordinatorProgram(offers));
    this.tasks = new Machine(() => new TaskProgram(world));
  }

  async start(faultsLeft: number): Promise<State> {
    const { start } = this.coordinators;
    const state: State = {
      faultsLeft,
      tick: 0,
      redeliveries: 0,
      log: this.log.start,
      c1: start,
      c2: start,
      shop: EMPTY,
      bank: EMPTY,
      tasks: [],
      network: [],
      facts: unique({ list: [] }),
    };
    for (const name of COORDINATORS) await this.boot(state, name);
    for (const script of this.#world.callers) await this.toTask(state, undefined, unique({ kind: 'launch', script }));
    return state;
  }

  /** Starts a coordinator that knows nothing, in the place of any that had its name. */
  async boot(state: State, name: CoordinatorName): Promise<void> {
    const identities = state[name].view.nextIdentities;
    state[name] = this.coordinators.start;
    await this.toCoordinator(state, name, unique({ kind: 'boot', name, identities }));
  }

  async toLog(state: State, call: Unique<LogCall | Scan>): Promise<Unique<LogReply>> {
    // Only a scan minds the time.
    const { to, outputs } = await this.log.step(state.log, call, call.kind === 'scan' ? state.tick : 0);
    state.log = to;
    return outputs[0]!;
  }

  /**
   * The reads that follow are made in the same step, unless they follow a write that held. To put one off would be the
   * same as to put off its cause, which is tried anyway.
   */
  async toCoordinator(state: State, name: CoordinatorName, input: Unique<CoordinatorInput>): Promise<void> {
    const { to, outputs } = await this.coordinators.step(state[name], input, state.tick);
    state[name] = to;
    let read: Unique<LogCall> | undefined;
    for (const output of outputs) {
      if (output.kind === 'work') {
        await this.toTask(state, undefined, output);
      } else if (output.kind === 'answer') {
        if (output.reply?.provisional) this.answeredEarly.add(output.to.request.op);
        const asker = state.tasks.find(({ view }) => view.unanswered.includes(output.to));
        if (asker) await this.toTask(state, asker, output);
      } else if (output.kind !== 'write' && (input.kind !== 'logReply' || isLostRace(input))) {
        read ??= output;
      }
    }
    if (read) await this.toCoordinator(state, name, await this.toLog(state, read));
  }

  /** With no task given, the input begins one. */
  async toTask(state: State, task: Task | undefined, input: Unique<TaskInput>): Promise<void> {
    const { to, outputs } = await this.tasks.step(task ?? this.tasks.start, input);
    if (task) state.tasks = excluding(state.tasks, task);
    if (!to.view.hasEnded) state.tasks = including(state.tasks, to);
    for (const output of outputs) {
      switch (output.kind) {
        case 'request':
          state.network = including(state.network, output);
          break;
        case 'outcome':
          if (state[output.of.from].view.workOut.includes(output.of)) state.network = including(state.network, output);
          break;
        case 'commit':
          state[output.service] = output.contents;
          break;
        case 'fact':
          state.facts = unique({ list: including(state.facts.list, unique(output.fact)) });
          break;
        case 'launch':
          await this.toTask(state, undefined, output);
          break;
        case 'call':
          await this.toTask(state, undefined, unique({ kind: 'launch', script: output.script, call: output }));
          if (this.#world.redeliversVia) await this.redeliver(state, output, this.#world.redeliversVia);
          break;
        case 'callReply':
          // The caller may hear either delivery's reply. A sole one can as well arrive at once.
          if (isServed(state, output.to)) state.network = including(state.network, output);
          else await this.toCaller(state, output);
      }
    }
  }

  async toCaller(state: State, reply: Unique<CallReply>): Promise<void> {
    const caller = callerOf(state, reply.to);
    if (caller) await this.toTask(state, caller, reply);
  }

  async redeliver(state: State, call: Unique<CallMessage>, coordinator?: CoordinatorName): Promise<void> {
    const delivery = ++state.redeliveries + 1;
    await this.toTask(state, undefined, unique({ kind: 'launch', script: call.script, call, delivery, coordinator }));
  }

  /**
   * The streams of these services to a coordinator have gone, and their tasks connect to `next`. The outcomes of its work
   * are lost. Requests that had been sent may yet arrive, unheard.
   */
  async reconnect(
    state: State,
    services: readonly ServiceName[],
    lost: CoordinatorName,
    next: CoordinatorName,
  ): Promise<void> {
    const { workOut } = state[lost].view;
    state.network = state.network.filter((message) => message.kind !== 'outcome' || isOut(message));
    function isOut({ of }: OutcomeMessage): boolean {
      return of.from !== lost || workOut.includes(of);
    }
    for (const task of state.tasks) {
      const { service, coordinator, origin } = task.view;
      if (coordinator !== lost || !services.includes(service) || origin?.kind === 'work') continue;
      await this.toTask(state, task, unique({ kind: 'reconnect', to: next }));
    }
  }
}

export function callerOf({ tasks }: State, call: Unique<CallMessage>): Task | undefined {
  return tasks.find(({ view }) => view.call === call);
}

/** Whether a reply to the call is on its way, or may yet be. */
export function isServed({ tasks, network }: State, call: Unique<CallMessage>): boolean {
  if (network.some((message) => message.kind === 'callReply' && message.to === call)) return true;
  return tasks.some(({ view }) => view.serves === call);
}

function isLostRace({ to, value }: LogReply): boolean {
  return to.kind === 'write' && value?.length === 0 && to.writes.every(({ version }) => version > 1);
}
