import { newContext } from '../../packages/coordinator/common/context.js';
import { ParticipantSession, type RequestHandler } from '../../packages/coordinator/intake/session.js';
import { resolveSettings } from '../../packages/coordinator/settings.js';
import type { Log } from '../../packages/coordinator/store/port.js';
import { TransactionEngine } from '../../packages/coordinator/transactions/transaction-engine.js';
import { TercetError } from '../../packages/kit/errors.js';
import type { Answer, CoordinatorFrame, Hello, TransactionRequest } from '../../packages/model/rpc/index.js';
import { MemorySchedules } from '../support/memory-schedules.js';
import { Identities } from './identities.js';
import { type LedgerView, LedgerWatch } from './ledger-watch.js';
import type { Program } from './machine.js';
import {
  type CoordinatorInput,
  type CoordinatorName,
  type CoordinatorOutput,
  type IdentityNumbers,
  isLastAnswer,
  LOG_ID,
  type LogCall,
  type LogReply,
  type OutcomeMessage,
  type RequestMessage,
  type ServiceName,
  SERVICES,
  TICK_MS,
  type WorkMessage,
} from './messages.js';
import { StillClock, stillEnvironment } from './still-clock.js';
import { canonical, type Unique, unique } from './values.js';

const NEVER_MS = 1_000 * TICK_MS;
/** Failed work is due again at once, and nothing takes long enough to be flagged. */
const SETTINGS = { ...resolveSettings({ leaseMs: TICK_MS, stuckAfterMs: NEVER_MS }), retryBaseMs: 0 };
/** How long the ledger parks a change. No other timer has this delay. */
const LINGER_MS = 100;

/** What a service offers on its stream to a coordinator. */
export type Offers = (coordinator: CoordinatorName, service: ServiceName) => Hello;

export interface CoordinatorView extends LedgerView {
  readonly identities: readonly string[];
  readonly nextIdentities: IdentityNumbers;
  readonly queues: Unique<{ readonly names: readonly string[] }>;
  readonly requests: readonly Unique<RequestMessage>[];
  /** Those that are still being worked on, even if they have been answered early or their stream has gone. */
  readonly running: readonly Unique<RequestMessage>[];
  readonly workOut: readonly Unique<WorkMessage>[];
  /** Those that it may still be holding back. */
  readonly outcomes: readonly Unique<OutcomeMessage>[];
  readonly logCalls: readonly Unique<LogCall>[];
  readonly lastWriteFailed: boolean;
  readonly timersMs: readonly number[];
}

interface Stream {
  readonly name: string;
  readonly session: ParticipantSession;
  /** By the ids that they have on the stream. */
  readonly requests: Map<number, Unique<RequestMessage>>;
  readonly work: Map<number, Unique<WorkMessage>>;
}

/** One life of a coordinator: the product's own engine and sessions, with no background job started. */
export class CoordinatorProgram implements Program<CoordinatorInput, CoordinatorOutput, CoordinatorView> {
  readonly #offers: Offers;
  readonly #clock = new StillClock();
  readonly #environment = stillEnvironment(this.#clock, () => this.#identities.make());
  readonly #streams = new Map<ServiceName, Stream>();
  readonly #logCalls: { call: Unique<LogCall>; settle(value: LogReply['value']): void }[] = [];
  readonly #ledgerWatch = new LedgerWatch();
  readonly #running = new Set<{ readonly message: Unique<RequestMessage> }>();
  #name: CoordinatorName = 'c1';
  #identities = new Identities('c1', { shop: 0, bank: 0, home: 0 });
  /** Made by the first input, which gives the coordinator its name. */
  #engine!: TransactionEngine;
  #queues: CoordinatorView['queues'] = unique({ names: [] });
  #lastWriteFailed = false;
  #lastRequestId = 0;
  #tick = 0;
  #outcomes: Unique<OutcomeMessage>[] = [];
  #outputs: Unique<CoordinatorOutput>[] = [];
  #failure: unknown;

  constructor(offers: Offers) {
    this.#offers = offers;
  }

  async take(input: Unique<CoordinatorInput>, tick: number): Promise<Unique<CoordinatorOutput>[]> {
    this.#tick = tick;
    this.#outputs = [];
    this.#ledgerWatch.noteInput(input, tick);
    this.#apply(input);
    await this.#clock.settle();
    // The ledger leaves its timer set when what was parked has found a write. It would only double the states.
    if (!this.#ledgerWatch.hasParked) this.#clock.fire((delayMs) => delayMs === LINGER_MS);
    if (this.#clock.delaysMs.every((delayMs) => delayMs === LINGER_MS)) this.#ledgerWatch.noteNoWaits();
    if (this.#failure) throw new Error('The coordinator failed', { cause: this.#failure });
    const hasWork = [...this.#streams.values()].some(({ work }) => work.size > 0);
    if (!hasWork && this.#running.size === 0 && this.#ledgerWatch.isIdle) this.#outcomes = [];
    return this.#outputs;
  }

  view(): CoordinatorView {
    const streams = [...this.#streams.values()];
    const requests = streams.flatMap((stream) => [...stream.requests.values()]);
    return {
      identities: this.#identities.inUse,
      nextIdentities: this.#identities.next,
      queues: this.#queues,
      requests: inOrder(requests),
      // Copies of one request stay in the order in which they came, since they go through the same steps in it.
      running: [...this.#running].map(({ message }) => message).sort((a, b) => a.task.localeCompare(b.task)),
      workOut: inOrder(streams.flatMap((stream) => [...stream.work.values()])),
      outcomes: this.#outcomes,
      logCalls: this.#logCalls.map(({ call }) => call),
      lastWriteFailed: this.#lastWriteFailed,
      timersMs: this.#clock.delaysMs,
      ...this.#ledgerWatch.view(),
    };
  }

  #apply(input: Unique<CoordinatorInput>): void {
    switch (input.kind) {
      case 'boot':
        return this.#boot(input.name, input.identities);
      case 'request': {
        const { session, requests } = this.#streams.get(input.service)!;
        requests.set(++this.#lastRequestId, input);
        return session.frame({ requests: [{ id: this.#lastRequestId, request: input.request }], outcomes: [] });
      }
      case 'outcome': {
        const { session, work } = this.#streams.get(input.of.service)!;
        const [workId] = [...work].find(([, sent]) => sent === input.of)!;
        work.delete(workId);
        this.#outcomes = [...this.#outcomes, input];
        return session.frame({ requests: [], outcomes: [{ ...input.outcome, workId }] });
      }
      case 'logReply': {
        const index = this.#logCalls.findIndex(({ call }) => call === input.to);
        if (input.to.kind === 'write') this.#lastWriteFailed = !input.value;
        return this.#logCalls.splice(index, 1)[0]!.settle(input.value);
      }
      case 'look':
        return void this.#engine.recovery.refreshAll([input.transactionId]).catch(() => {});
      case 'timer':
        return void this.#clock.fire((delayMs) => delayMs === input.delayMs);
      case 'endWaits':
        this.#clock.nowMs += NEVER_MS;
        return void this.#clock.fire(() => true);
      case 'breakStream':
        this.#streams.get(input.service)!.session.closed();
        return this.#open(input.service);
    }
  }

  #boot(name: CoordinatorName, identities: IdentityNumbers): void {
    this.#name = name;
    this.#identities = new Identities(name, identities);
    const context = { ...newContext(SETTINGS, this.#environment), nowMs: () => this.#tick * TICK_MS };
    context.lifecycle.enter('running');
    this.#engine = new TransactionEngine(this.#log(), new MemorySchedules(), context);
    this.#ledgerWatch.watch(this.#engine);
    for (const service of SERVICES) this.#open(service);
    const offers = [...this.#engine.slots].flatMap((slot) => [...slot.offers.values()]);
    this.#queues = unique({ names: offers.map(({ queue }) => queue).sort() });
  }

  #open(service: ServiceName): void {
    this.#identities.purpose = service;
    const handle: RequestHandler['handle'] = async (request, _gone, early) => {
      const run = { message: stream.requests.get(this.#lastRequestId)! };
      this.#running.add(run);
      try {
        return await this.#engine.run(request as TransactionRequest, early);
      } catch (error) {
        if (!(error instanceof TercetError)) this.#failure = error;
        throw error;
      } finally {
        this.#running.delete(run);
      }
    };
    const session = new ParticipantSession(
      { send: (frame) => this.#send(service, stream, frame), end: (cause) => (this.#failure = cause) },
      this.#environment,
      { dispatcher: this.#engine.dispatcher, handler: { handle }, admit: () => LOG_ID, forget() {} },
    );
    const stream: Stream = { name: this.#identities.nameOf(service), session, requests: new Map(), work: new Map() };
    this.#streams.set(service, stream);
    session.frame({ hello: this.#offers(this.#name, service), requests: [], outcomes: [] });
  }

  #send(service: ServiceName, stream: Stream, { answers, work }: CoordinatorFrame): void {
    for (const each of work) {
      // Only an external try's cancel minds the time that is left.
      const timeless = { ...each, workId: 0, remainingMs: 0 };
      const sent = unique({ kind: 'work', from: this.#name, service, stream: stream.name, work: timeless });
      stream.work.set(each.workId, sent);
      this.#outputs.push(sent);
    }
    for (const answer of answers) {
      const message = unique({ kind: 'answer', to: stream.requests.get(answer.id)!, ...contentOf(answer) });
      this.#outputs.push(message);
      if (isLastAnswer(message)) stream.requests.delete(answer.id);
    }
  }

  #log(): Log {
    const ask = <T>(asked: LogCall): Promise<T[]> =>
      new Promise((resolve, reject) => {
        const call = unique(asked);
        this.#outputs.push(call);
        if (call.kind === 'write') this.#identities.noteSent(call.writes);
        this.#ledgerWatch.noteLogCall(call);
        const settle = (value: LogReply['value']): void => {
          if (value) resolve([...value] as T[]);
          else reject(new TercetError('UNAVAILABLE', 'The log did not answer.'));
        };
        this.#logCalls.push({ call, settle });
      });
    const log: Pick<Log, 'switched' | 'read' | 'findKeys' | 'write'> = {
      switched: true,
      read: (ids) => ask({ kind: 'read', ids }),
      findKeys: (keys) => ask({ kind: 'findKeys', keys }),
      write: async (given) => {
        const writes = given.map((write) => ({ ...write, state: canonical(write.state) }));
        return new Set(await ask<string>({ kind: 'write', writes }));
      },
    };
    return log as Log;
  }
}

function contentOf(answer: Answer): object {
  if ('reply' in answer) return { reply: answer.reply };
  const { code, message, transactionId, reason } = answer.error;
  return { error: { code, message, transactionId, reason } };
}

function inOrder<T extends { readonly number: number }>(items: T[]): T[] {
  return items.sort((a, b) => a.number - b.number);
}
