import { shorten } from '../../../kit/checks.js';
import { UnknownToReader } from '../../../model/codec/reader.js';
import { messageOf, PermanentError, TercetError } from '../../../kit/errors.js';
import { pauseFor, RetryLater } from '../../../kit/retry-later.js';
import { decodeBody, type DecodedEvent } from '../../../model/message/event.js';
import {
  type Frame,
  type LocalRunner,
  type LocalTransaction,
  PutBack,
  refuseFailedResponse,
  type Returnable,
  type Service,
  START_WITHIN_MS,
  traced,
} from '../../../service/extension.js';
import { classifyFailure } from '../../../sql/failures.js';
import type { Message } from '../message.js';
import type { Locked } from '../queue/table.js';
import type { BusSettings } from '../settings.js';
import type { TopicSubscription } from '../subscription.js';
import { processSpan } from '../../tracing.js';
import type { Lacks } from './lacks.js';
import { KILLS_ITS_PROCESS, LONE_DEATHS_MAX, setbackAfter, TOO_OLD, type Trouble } from './setbacks.js';
import { decodeStored, historyOf } from './stored.js';
import type { InboxTable } from './table.js';

/** Rolls back a subscriber's work when another instance has finished with its message first. */
const OVERTAKEN = new Error('Another instance has handled the message.');

export interface InboxDependencies<Tx> {
  readonly service: Service<Tx>;
  readonly runner: LocalRunner<Tx>;
  readonly table: InboxTable;
  readonly settings: BusSettings;
  /** The message that each subscriber's frame stands for. */
  readonly causes: WeakMap<Frame<Tx>, Message>;
}

export type SubscriberOutcome =
  | { readonly kind: 'done'; readonly event: DecodedEvent }
  | { readonly kind: 'putOff' | 'putBack' | 'parked' | 'dead' | 'overtaken' | 'needsShield' };

interface Manner {
  /** Nothing else is running, so the message is to blame if the process ends. */
  readonly alone: boolean;
  readonly shielded: boolean;
}

/** One run of a subscriber on a claimed message. */
export class SubscriberRun<Tx> {
  #local: LocalTransaction<Tx> | undefined;
  #frame: Frame<Tx> | undefined;
  #controller: AbortController | undefined;
  #abortReason: Error | undefined;
  #abandoned = false;
  #needsShield = false;

  constructor(
    private readonly dependencies: InboxDependencies<Tx>,
    private readonly subscription: TopicSubscription<Tx>,
    private readonly lacks: Lacks,
    private readonly claim: string,
    private readonly head: Locked,
  ) {}

  /** Rejects if the outcome could not be recorded. The claim then lapses, and no attempt is used up. */
  async run(manner: Manner): Promise<SubscriberOutcome> {
    const { service, runner } = this.dependencies;
    const { subscriber, settings } = this.subscription;
    const { row } = this.head;
    const { loneRuns = 0 } = historyOf(row);
    if (Number(row.too_old) > 0) return this.#setBack({ kind: 'hopeless', error: TOO_OLD });
    if (loneRuns >= LONE_DEATHS_MAX) return this.#setBack({ kind: 'hopeless', error: KILLS_ITS_PROCESS });
    if ((manner.alone || manner.shielded) && !(await this.#prepare(manner, loneRuns))) return { kind: 'overtaken' };
    let event: DecodedEvent;
    let message: Message | undefined;
    try {
      message = this.#toMessage((event = decodeStored(row)));
    } catch (error) {
      return this.#setBack(this.#troubleReading(error));
    }

    const what = `The subscriber of ${message.topic}`;
    const overdue = (): Error => {
      const text = `${what} was not finished within handlerTimeoutMs (${settings.handlerTimeoutMs} ms), and was rolled back.`;
      return this.#abort(new TercetError('UNAVAILABLE', text));
    };
    const queue = { kind: 'subscriber', name: message.topic } as const;
    const returnable = this.#returnable(manner);
    const deadlineMs = returnable.start();
    const mayRerun = (): boolean => !this.#needsShield;
    const span = processSpan(message);
    const work = async (local: LocalTransaction<Tx>): Promise<void> => {
      if (this.#abandoned) throw OVERTAKEN;
      this.#local = local;
      // A rerun after a deadlock must not see what the first run did to the body.
      const given = message ?? this.preview();
      message = undefined;
      const frame = { subscriber: { tx: local.tx, ended: false } };
      this.#frame = frame;
      this.dependencies.causes.set(frame, given);
      try {
        const result = await service.context.run(frame, () =>
          service.context.strays.watch(what, local, () => subscriber(local.tx, given)),
        );
        refuseFailedResponse(result, what);
      } finally {
        frame.subscriber.ended = true;
      }
      // Last, so that the row is not locked while the subscriber runs.
      await this.#markDone(local, manner);
    };
    try {
      await traced(span, () => runner.run({ queue, returnable, what, deadlineMs, overdue, mayRerun }, work));
      return { kind: 'done', event };
    } catch (error) {
      if (error === OVERTAKEN || this.#abandoned) return { kind: 'overtaken' };
      if (error instanceof PutBack) return { kind: 'putBack' };
      if (this.#needsShield) return { kind: 'needsShield' };
      // It never got a connection, which is no fault of the message's.
      if (!this.#local) throw error;
      if (error instanceof RetryLater) {
        return this.#setBack({ kind: 'later', error: shorten(messageOf(error)), delayMs: pauseFor(error) }, event);
      }
      return this.#setBack(
        { kind: error instanceof PermanentError ? 'hopeless' : 'failed', error: shorten(messageOf(error)) },
        event,
      );
    }
  }

  /** A copy of what the subscriber would be given. Throws if that cannot be read. */
  preview(): Message {
    return this.#toMessage(decodeStored(this.head.row));
  }

  /** Rolls it back, leaving the message to another instance. */
  abandon(): void {
    this.#abandoned = true;
    this.#abort(new TercetError('UNAVAILABLE', 'The bus stopped before the subscriber had finished.'));
    this.#local?.abort();
  }

  #returnable({ alone }: Manner): Returnable {
    const { handlerTimeoutMs } = this.subscription.settings;
    return {
      // A suspect that went back would be a suspect no longer.
      startWithinMs: alone ? Math.max(handlerTimeoutMs, START_WITHIN_MS) : START_WITHIN_MS,
      start: () => this.dependencies.service.environment.clock.monotonicMs() + handlerTimeoutMs,
      makeWay: (reason) => {
        if (this.#frame?.subscriber?.calledOut) return false;
        this.#abort(reason);
        return true;
      },
    };
  }

  /** Says whether the claim still holds. */
  async #prepare({ alone, shielded }: Manner, loneRuns: number): Promise<boolean> {
    const { table, settings } = this.dependencies;
    return await table.store.run(async (sql) => {
      const locked = await table.lockClaimed(sql, this.head.seq, this.claim);
      if (!locked) return false;
      if (alone) await table.amendHistory(sql, locked, { loneRuns: loneRuns + 1 });
      if (shielded) await table.shield(sql, locked, this.claim, settings.leaseMs);
      return true;
    });
  }

  async #markDone(local: LocalTransaction<Tx>, { shielded }: Manner): Promise<void> {
    const { table } = this.dependencies;
    if (shielded) await table.avoidScans(local);
    const marked = await table.markDone(await table.store.borrow(local), this.head).catch((error: unknown) => {
      this.#needsShield = !shielded && table.store.dialect.name === 'postgres' && classifyFailure(error) === 'deadlock';
      throw error;
    });
    if (!marked) throw OVERTAKEN;
  }

  #abort(reason: Error): Error {
    this.#abortReason ??= reason;
    this.#controller?.abort(reason);
    return reason;
  }

  #toMessage(event: DecodedEvent): Message {
    const { id, source, type, key, timeMs, correlationId, causationId, extensions = {} } = event;
    const signal = (): AbortSignal => {
      if (this.#abortReason && !this.#controller) return AbortSignal.abort(this.#abortReason);
      return (this.#controller ??= new AbortController()).signal;
    };
    return {
      id,
      source,
      type,
      key,
      correlationId,
      causationId,
      extensions,
      topic: String(this.head.row.topic),
      body: decodeBody(this.dependencies.service.codec, event.body),
      time: timeMs === undefined ? undefined : new Date(timeMs),
      attempt: Number(this.head.row.failures) + 1,
      // Made on demand: a signal costs more than all the rest.
      get signal() {
        return signal();
      },
    };
  }

  #troubleReading(thrown: unknown): Trouble {
    const error = shorten(messageOf(thrown));
    if (!(thrown instanceof UnknownToReader)) return { kind: 'hopeless', error };
    const { mark, isNews } = this.lacks.remember(thrown.lacks);
    const { logger } = this.dependencies.service.environment;
    if (isNews) logger.warn({ topic: this.head.row.topic, error }, 'messages are left to other instances');
    return { kind: 'unread', error, mark, mayGiveUp: this.lacks.hasWaited };
  }

  async #setBack(trouble: Trouble, event?: DecodedEvent): Promise<SubscriberOutcome> {
    const { table, service } = this.dependencies;
    const { settings } = this.subscription;
    const { random, logger } = service.environment;
    const { seq, row } = this.head;
    const setback = await table.store.run(async (sql) => {
      const locked = await table.lockClaimed(sql, seq, this.claim);
      if (!locked) return undefined;
      const before = {
        failures: Number(row.failures),
        history: historyOf(locked.row),
        nowMs: Number(locked.row.now_ms),
      };
      const decided = setbackAfter(trouble, before, settings, random);
      await table.recordSetback(sql, locked, decided);
      return decided;
    });
    if (!setback) return { kind: 'overtaken' };
    const { state, failures, error } = setback;
    const fields = {
      topic: row.topic,
      ref: String(seq),
      messageId: event?.id,
      correlationId: event?.correlationId,
      failures,
      error,
    };
    if (state === 'dead') {
      logger.error(fields, 'a message is dead');
      return { kind: 'dead' };
    }
    if (trouble.kind === 'unread' || trouble.kind === 'later') return { kind: 'putOff' };
    if (failures >= settings.retryMax) logger.error(fields, 'a message keeps failing, and will run again');
    else logger.warn(fields, 'a subscriber failed, and will run again');
    return { kind: 'putOff' };
  }
}
