import { TercetError } from '../../packages/kit/errors.js';
import {
  type CoordinatorFrame,
  FEATURES,
  type Hello,
  type ParticipantFrame,
  type Request,
} from '../../packages/model/rpc/index.js';
import type { Receiver, Transport } from '../../packages/model/rpc/transport.js';
import type { Database } from '../../packages/service/database/port.js';
import { Tercet } from '../../packages/service/index.js';
import type { ContextStore } from '../../packages/service/scopes/context-store.js';
import { Application, type Items, OwnError, toldBy } from './application.js';
import { type Contents, EMPTY, Local, type Tx } from './database.js';
import type { Program } from './machine.js';
import {
  type AnswerMessage,
  type CallMessage,
  type CommitFate,
  type CoordinatorName,
  isLastAnswer,
  type Launch,
  LOG_ID,
  type RequestMessage,
  type ServiceName,
  type TaskInput,
  type TaskOutput,
  TICK_MS,
  type WorkMessage,
} from './messages.js';
import { StillClock, stillEnvironment } from './still-clock.js';
import { type Unique, unique } from './values.js';
import type { World } from './worlds.js';

/** Timers up to this long are pauses before a retry, and fire at once. Longer ones are limits on a wait. */
const PAUSE_MAX_MS = 400;

export interface TaskView {
  readonly name: string;
  readonly service: ServiceName;
  readonly coordinator: CoordinatorName;
  /** What began it. */
  readonly origin: Unique<Launch | WorkMessage> | undefined;
  readonly hasEnded: boolean;
  readonly unanswered: readonly Unique<RequestMessage>[];
  readonly call: Unique<CallMessage> | undefined;
  /** The call that it has yet to reply to. */
  readonly serves: Unique<CallMessage> | undefined;
  readonly awaitsDatabase: boolean;
  /** All that it has heard, which decides all that it does. */
  readonly heard: readonly string[];
}

/** One thing that a service does: a caller's script, its part in a call, or a confirm or cancel. Each has a whole `Tercet`. */
export class TaskProgram implements Program<TaskInput, TaskOutput, TaskView> {
  /** What the service offers a coordinator. */
  hello: Hello | undefined;
  readonly #world: World;
  readonly #clock = new StillClock();
  /** By the ids that they have on the stream. */
  readonly #unanswered = new Map<number, Unique<RequestMessage>>();
  readonly #copiesLost = new Map<number, number>();
  readonly #heard: string[] = [];
  #name = '';
  #service: ServiceName = 'shop';
  #coordinator: CoordinatorName = 'c1';
  #origin: TaskView['origin'];
  #isRunning = false;
  #idsMade = 0;
  #receiver: Receiver<CoordinatorFrame> | undefined;
  #call: { message: Unique<CallMessage>; settle(items: Items | undefined): void } | undefined;
  #transact: ((on: Contents, fate: CommitFate) => Promise<void>) | undefined;
  #outputs: Unique<TaskOutput>[] = [];
  #failure: unknown;

  constructor(world: World) {
    this.#world = world;
  }

  async take(input: Unique<TaskInput>): Promise<Unique<TaskOutput>[]> {
    this.#outputs = [];
    await this.#apply(input);
    do await this.#clock.settle();
    while (this.#clock.fire((delayMs) => delayMs <= PAUSE_MAX_MS));
    if (this.#failure) throw new Error(`The task ${this.#name} failed`, { cause: this.#failure });
    return this.#outputs;
  }

  view(): TaskView {
    return {
      name: this.#name,
      service: this.#service,
      coordinator: this.#coordinator,
      origin: this.#origin,
      hasEnded: !this.#isRunning && this.#unanswered.size === 0,
      unanswered: [...this.#unanswered.values()],
      call: this.#call?.message,
      serves: this.#isRunning && this.#origin?.kind === 'launch' ? this.#origin.call : undefined,
      awaitsDatabase: this.#transact !== undefined,
      heard: [...this.#heard],
    };
  }

  /** Starts the service's instance, on a database that already has its tables. */
  async start(service: ServiceName): Promise<Application> {
    this.#service = service;
    // Until it has started, the ids that it makes name the service: its database, and its instance.
    const idName = (): string => (this.#isRunning ? this.#name + "'".repeat(this.#idsMade++) : service);
    const tercet = new Tercet<Tx>({
      service,
      coordinator: this.#transport(),
      db: this.#database(),
      environment: stillEnvironment(this.#clock, idName),
      context: () => new SequentialStore(),
      timeoutMs: TICK_MS,
    });
    const application = new Application(tercet, {
      note: (fact) => this.#outputs.push(unique({ kind: 'fact', fact: { task: this.#name, ...fact } })),
      send: (script, headers) => this.#sendCall(unique({ kind: 'call', script, headers })),
      launch: (script) => this.#outputs.push(unique({ kind: 'launch', script })),
    });
    await Promise.all([tercet.start(), this.#clock.settle()]);
    this.#clock.forgetTimers();
    return application;
  }

  async #apply(input: Unique<TaskInput>): Promise<void> {
    if (input.kind === 'launch') return this.#launch(input);
    if (input.kind === 'work') return this.#work(input);
    if (input.kind === 'transact') return this.#transact!(input.on, input.fate);
    if (input.kind === 'callReply' || input.kind === 'giveUp') this.#heard.push(String(input.number));
    switch (input.kind) {
      case 'answer':
        return this.#hear(input);
      case 'callReply':
        return this.#call!.settle(input.value);
      case 'reconnect':
        this.#coordinator = input.to;
        for (const [id, { copy }] of this.#unanswered) this.#copiesLost.set(id, copy + 1);
        this.#unanswered.clear();
        return this.#receiver!.closed();
      case 'giveUp': {
        const [shortestMs] = this.#clock.delaysMs;
        this.#unanswered.clear();
        return void this.#clock.fire((delayMs) => delayMs === shortestMs);
      }
    }
  }

  async #launch(launch: Unique<Launch>): Promise<void> {
    const { call, delivery } = launch;
    const script = this.#world.scripts[launch.script]!;
    this.#origin = launch;
    this.#name = delivery ? `${launch.script} ${delivery}` : launch.script;
    this.#coordinator = launch.coordinator ?? script.coordinator;
    const application = await this.start(script.service);
    application.isRedelivery = delivery !== undefined;
    this.#isRunning = true;
    const run = async (): Promise<void> => {
      if (!call) return void (await script.run(application));
      const told = await toldBy(application.tercet.join(call.headers, () => script.run(application)));
      const value = 'value' in told ? (told.value as Items) : undefined;
      this.#outputs.push(unique({ kind: 'callReply', to: call, value }));
    };
    run().then(
      () => (this.#isRunning = false),
      (error: unknown) => (this.#failure = error),
    );
  }

  async #work(message: Unique<WorkMessage>): Promise<void> {
    this.#origin = message;
    this.#name = `the ${message.work.phase} of ${message.work.position}`;
    this.#coordinator = message.from;
    await this.start(message.service);
    this.#isRunning = true;
    this.#receiver!.frame({ answers: [], work: [message.work] });
  }

  #hear(answer: AnswerMessage): void {
    const { to, reply, error } = answer;
    const [id] = [...this.#unanswered].find(([, request]) => request === to)!;
    if (isLastAnswer(answer)) this.#unanswered.delete(id);
    // A request that is only sent again, and a poll that brings no news, leave the script where it was.
    const news = JSON.stringify([to.request.op, reply, error]);
    const isRepeatedPoll = 'waitMs' in to.request && news === this.#heard.at(-1);
    if (error?.code !== 'UNAVAILABLE' && !isRepeatedPoll) this.#heard.push(news);
    const content = error ? { error: new TercetError(error.code, error.message, error) } : { op: to.request.op, reply };
    this.#receiver!.frame({ answers: [{ id, ...content } as CoordinatorFrame['answers'][number]], work: [] });
  }

  #sendCall(message: Unique<CallMessage>): Promise<Items> {
    this.#outputs.push(message);
    return new Promise((resolve, reject) => {
      const settle = (items: Items | undefined): void => {
        this.#call = undefined;
        if (items) resolve(items);
        else reject(new OwnError('The call failed.'));
      };
      this.#call = { message, settle };
    });
  }

  #transport(): Transport {
    return {
      label: 'the coordinator',
      connect: (receiver) => {
        this.#receiver = receiver;
        const welcome = { logId: LOG_ID, features: featuresIn(this.#world) };
        this.#clock.defer(() => receiver.frame({ welcome, answers: [], work: [] }));
        return { send: (frame) => this.#send(frame), close() {} };
      },
    };
  }

  #send({ hello, requests, outcomes }: ParticipantFrame): void {
    this.hello ??= hello && { ...hello, features: featuresIn(this.#world) };
    for (const { id, request } of requests) {
      const message = unique({
        kind: 'request',
        task: this.#name,
        service: this.#service,
        copy: this.#copiesLost.get(id) ?? 0,
        to: this.#coordinator,
        request: withoutWording(request as Request),
      });
      this.#unanswered.set(id, message);
      this.#outputs.push(message);
    }
    for (const outcome of outcomes) {
      this.#outputs.push(unique({ kind: 'outcome', of: this.#origin as Unique<WorkMessage>, outcome }));
      this.#isRunning = false;
    }
  }

  /** A local transaction waits for its turn, and then runs from start to end as one step. */
  #database(): Database<Tx> {
    let setUp: Contents = EMPTY;
    return {
      dialect: 'postgres',
      connectionsMax: 10,
      transaction: async <T>(work: (local: Local) => Promise<T>): Promise<T> => {
        if (!this.#isRunning) {
          const local = new Local(setUp);
          return work(local).finally(() => (setUp = local.commit()));
        }
        return new Promise((resolve, reject) => {
          this.#transact = async (on, fate) => {
            this.#transact = undefined;
            const local = new Local(on);
            const commit = (value: T): void => {
              const service = this.#service;
              if (fate !== 'not made')
                this.#outputs.push(unique({ kind: 'commit', service, contents: local.commit() }));
              if (fate === 'acknowledged') resolve(value);
              else reject(new OwnError('The database did not answer the commit.'));
            };
            await work(local).then(commit, reject);
            this.#heard.push(JSON.stringify([fate, local.results]));
          };
        });
      },
    };
  }
}

/** A message tells how an error came about, which decides nothing and would only multiply the states. */
function withoutWording(request: Request): Request {
  return 'reason' in request && request.reason
    ? { ...request, reason: { ...request.reason, message: 'It failed.' } }
    : request;
}

/** Probes find a stream that has gone silent, which here is a stream that breaks. */
function featuresIn({ hasOldServices }: World): readonly string[] {
  return hasOldServices ? [] : FEATURES.filter((feature) => feature !== 'probes');
}

/** Enough for code that does one thing at a time. `AsyncLocalStorage` would slow every promise of the search. */
class SequentialStore implements ContextStore {
  #value: unknown;

  get(): unknown {
    return this.#value;
  }

  run<T>(value: unknown, fn: () => T): T {
    const outer = this.#value;
    const leave = (): unknown => (this.#value = outer);
    this.#value = value;
    let result: T | undefined;
    try {
      return (result = fn());
    } finally {
      if (result instanceof Promise) result.then(leave, leave);
      else leave();
    }
  }
}
