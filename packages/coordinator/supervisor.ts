import { settlesWithin } from '../kit/environment.js';
import { messageOf, TercetError } from '../kit/errors.js';
import {
  type CoordinatorFrame,
  type ParticipantFrame,
  type Replies,
  type ReplyTo,
  type Request,
  startsTransaction,
} from '../model/rpc/index.js';
import type { Channel, Receiver } from '../model/rpc/transport.js';
import type { Log } from './store/port.js';
import type { EngineContext, Part } from './common/context.js';
import type { EngineListener } from './common/events.js';
import { connectInProcess, type Stream } from './intake/in-process.js';
import { LoadLimit } from './intake/load-limit.js';
import { checkRequest, isLongPoll } from './intake/policies.js';
import type { Peer } from './intake/session.js';
import { Sessions } from './intake/sessions.js';
import type { AnswerEarly } from './transactions/early-answers.js';
import type { TransactionEngine } from './transactions/transaction-engine.js';

/** What a coordinator is made of. */
export interface Composition {
  /** Every coordinator has it: its streams carry the requests, and its scans tell whether the log is there. */
  readonly transactions: TransactionEngine;
  /** In the order in which they start. */
  readonly others: readonly Part[];
  /** Hands a request that has been checked and admitted to the part that serves it. */
  route(
    request: Request,
    gone: AbortSignal | undefined,
    early: AnswerEarly | undefined,
  ): Promise<Replies[keyof Replies]>;
}

/** Starts, drains and stops the parts of a coordinator, and lets requests and streams in while they run. */
export class Supervisor {
  readonly #log: Log;
  readonly #context: EngineContext;
  readonly #composition: Composition;
  readonly #parts: readonly Part[];
  readonly #loadLimit: LoadLimit;
  readonly #sessions: Sessions;
  #stopping: Promise<void> | undefined;

  constructor(log: Log, context: EngineContext, composition: Composition) {
    const { transactions, others } = composition;
    this.#log = log;
    this.#context = context;
    this.#composition = composition;
    this.#parts = [transactions, ...others];
    this.#loadLimit = new LoadLimit(context.settings.pendingMax, (id) => transactions.ledger.knows(id));
    this.#sessions = new Sessions(context, transactions.dispatcher, this);
  }

  /** The listener is called on the write path, so it must be quick. Returns what removes it. */
  observe(listener: EngineListener): () => void {
    return this.#context.events.observe(listener);
  }

  /** False before the start, while draining, and while the log cannot be reached or takes no writes. */
  get ready(): boolean {
    return this.#context.lifecycle.ready;
  }

  get writeFault(): string | undefined {
    return this.#context.lifecycle.writeFault;
  }

  onReadyChange(listener: () => void): () => void {
    return this.#context.lifecycle.onReadyChange(listener);
  }

  async start(): Promise<void> {
    const { lifecycle, logClock, environment, settings } = this.#context;
    if (lifecycle.stage !== 'new') {
      throw new TercetError('INVALID_ARGUMENT', 'A coordinator starts once. Make a new one.');
    }
    try {
      const { logId, warnings } = await this.#log.open({ createSchema: settings.createSchema });
      lifecycle.logId = logId;
      for (const warning of warnings) environment.logger.warn({}, warning);
      await logClock.set(async () => ({ nowMs: await this.#log.now() }));
      for (const part of this.#parts) await part.load?.();
    } catch (error) {
      await this.#log.close();
      throw error;
    }
    // It may have been stopped meanwhile.
    if (lifecycle.stage !== 'new') return this.#log.close();
    for (const part of this.#parts) part.start();
    lifecycle.enter('running');
  }

  /** Takes no new transaction or stream, lets what is in progress end within `drainMs`, and closes the log. */
  stop(): Promise<void> {
    return (this.#stopping ??= this.#drain());
  }

  /** Rejects only with a `TercetError`. `gone` aborts when the caller is no longer there. */
  async handle<R extends Request>(request: R, gone?: AbortSignal, early?: AnswerEarly): Promise<ReplyTo<R>> {
    const { lifecycle, environment } = this.#context;
    const isTaken = lifecycle.stage === 'running' || (lifecycle.stage === 'draining' && !startsTransaction(request));
    if (!isTaken) throw lifecycle.whyNotReady();
    let admitted = false;
    try {
      checkRequest(request);
      this.#admit(request);
      admitted = true;
      // A drain does not wait for a poll, which would always be there.
      if (!isLongPoll(request)) lifecycle.activity.enter();
      return (await this.#composition.route(request, gone, early)) as ReplyTo<R>;
    } catch (error) {
      if (error instanceof TercetError) throw error;
      const fields = { op: request.op, transactionId: transactionIdIn(request), error: messageOf(error) };
      environment.logger.error(fields, 'a request failed unexpectedly');
      throw new TercetError('INTERNAL', `The coordinator failed on a ${request.op} request: ${messageOf(error)}`);
    } finally {
      if (admitted) {
        this.#loadLimit.release(request);
        if (!isLongPoll(request)) lifecycle.activity.leave();
      }
    }
  }

  accept(peer: Peer): Stream {
    return this.#sessions.accept(peer);
  }

  connect(receiver: Receiver<CoordinatorFrame>): Channel<ParticipantFrame> {
    return connectInProcess((peer) => this.accept(peer), receiver);
  }

  #admit(request: Request): void {
    try {
      this.#loadLimit.admit(request);
    } catch (error) {
      if (error instanceof TercetError)
        this.#context.events.emit({ type: 'refused', op: request.op, code: error.code });
      throw error;
    }
  }

  async #drain(): Promise<void> {
    const { lifecycle, environment, settings } = this.#context;
    const { transactions } = this.#composition;
    const waitFor = (end: Promise<unknown>) => settlesWithin(environment.clock, settings.drainMs, end);
    if (lifecycle.stage !== 'running') return lifecycle.enter('stopped');

    lifecycle.enter('draining');
    transactions.stopClaiming();
    transactions.ledger.stopLingering();
    await waitFor(lifecycle.activity.idle());

    lifecycle.enter('stopped');
    // The last answers are a few microtasks from their streams.
    await new Promise<void>((resolve) => environment.clock.defer(resolve));
    this.#sessions.endAll(lifecycle.whyNotReady());
    const partsStopped = Promise.all(this.#parts.map((part) => part.stop()));
    await waitFor(partsStopped.then(() => transactions.ledger.idle()));

    await this.#log.close();
    for (const part of this.#parts) if (part.close) await waitFor(part.close());
  }
}

function transactionIdIn(request: Request): string | undefined {
  if ('transactionId' in request) return request.transactionId;
  return 'ref' in request && typeof request.ref === 'string' ? request.ref : undefined;
}
