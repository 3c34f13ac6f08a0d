import { shorten } from '../../core/checks.js';
import { messageOf, PermanentError, TercetError } from '../../core/errors.js';
import { decodeBody, type DecodedEvent } from '../../core/messaging/event.js';
import { backoffMs } from '../../core/retry.js';
import type { Frame } from '../../runtime/context.js';
import type { LocalRunner } from '../../runtime/database/local-runner.js';
import type { LocalTransaction, SqlRunner } from '../../runtime/database/port.js';
import type { Service } from '../../runtime/service.js';
import { traced } from '../../runtime/tracing.js';
import type { Message, Subscriber } from '../message.js';
import type { Locked, QueueTable } from '../queue/table.js';
import type { BusSettings } from '../settings.js';
import { packJson } from '../sql.js';
import { processSpan } from '../tracing.js';
import { decodeStored } from './stored.js';

const TOO_OLD =
  'It is older than messages that the inbox has purged, so it may be a duplicate. Resend it if it was never handled, and otherwise discard it.';

/** Rolls back a subscriber's work when another instance has finished with its message first. */
const OVERTAKEN = new Error('Another instance has handled the message.');

export interface DeliveryParts<Tx> {
  readonly service: Service<Tx>;
  readonly runner: LocalRunner<Tx>;
  readonly table: QueueTable;
  readonly settings: BusSettings;
  /** The message that each subscriber's frame stands for. */
  readonly causes: WeakMap<Frame<Tx>, Message>;
}

export type Delivered =
  { readonly kind: 'done'; readonly event: DecodedEvent } | { readonly kind: 'failed' | 'dead' | 'overtaken' };

/** One run of a subscriber on a claimed message. */
export class Delivery<Tx> {
  #local: LocalTransaction<Tx> | undefined;
  #controller: AbortController | undefined;
  #abortReason: Error | undefined;
  #abandoned = false;

  constructor(
    private readonly parts: DeliveryParts<Tx>,
    private readonly claim: string,
    private readonly head: Locked,
  ) {}

  /** Rejects if the outcome could not be recorded. The claim then lapses, and no attempt is used up. */
  async run(subscriber: Subscriber<Tx>): Promise<Delivered> {
    const { service, runner, table, settings } = this.parts;
    const { row, seq, lane } = this.head;
    if (Number(row.too_old) > 0) return this.#fail(TOO_OLD, 'dead');
    let event: DecodedEvent;
    let message: Message | undefined;
    try {
      message = this.#toMessage((event = decodeStored(row)));
    } catch (error) {
      return this.#fail(messageOf(error), 'dead');
    }

    const what = `The subscriber of ${message.topic}`;
    const overdue = (): Error => {
      const text = `${what} was not finished within handlerTimeoutMs (${settings.handlerTimeoutMs} ms), and was rolled back.`;
      return this.#abort(new TercetError('UNAVAILABLE', text));
    };
    const deadlineMs = service.environment.clock.monotonicMs() + settings.handlerTimeoutMs;
    const span = processSpan(message);
    const work = async (local: LocalTransaction<Tx>): Promise<void> => {
      if (this.#abandoned) throw OVERTAKEN;
      this.#local = local;
      // A rerun after a deadlock must not see what the first run did to the body.
      const given = message ?? this.#toMessage(decodeStored(row));
      message = undefined;
      const frame = { subscriber: { tx: local.tx, ended: false } };
      this.parts.causes.set(frame, given);
      try {
        await service.context.run(frame, () => subscriber(local.tx, given));
      } finally {
        frame.subscriber.ended = true;
      }
      // Last, so that the row is not locked while the subscriber runs.
      if (!(await finish(table, local, seq, lane, "state IN ('new', 'retry')"))) throw OVERTAKEN;
    };
    try {
      await traced(span, () => runner.run({ lane: 'subscriber', what, deadlineMs, overdue }, work));
      return { kind: 'done', event };
    } catch (error) {
      if (error === OVERTAKEN || this.#abandoned) return { kind: 'overtaken' };
      // It never got a connection, which is no fault of the message's.
      if (!this.#local) throw error;
      const isLast = error instanceof PermanentError || Number(row.failures) + 1 >= settings.retryMax;
      return this.#fail(messageOf(error), isLast ? 'dead' : 'failed', event);
    }
  }

  /** Rolls it back, leaving the message to another instance. */
  abandon(): void {
    this.#abandoned = true;
    this.#abort(new TercetError('UNAVAILABLE', 'The bus stopped before the subscriber had finished.'));
    this.#local?.abort();
  }

  #abort(reason: Error): Error {
    this.#abortReason ??= reason;
    this.#controller?.abort(reason);
    return reason;
  }

  #toMessage(event: DecodedEvent): Message {
    const { id, source, key, timeMs, correlationId, causationId, extensions = {} } = event;
    const signal = (): AbortSignal => {
      if (this.#abortReason && !this.#controller) return AbortSignal.abort(this.#abortReason);
      return (this.#controller ??= new AbortController()).signal;
    };
    return {
      ...{ id, source, key, correlationId, causationId, extensions },
      topic: String(this.head.row.topic),
      body: decodeBody(this.parts.service.codec, event.body),
      time: timeMs === undefined ? undefined : new Date(timeMs),
      attempt: Number(this.head.row.failures) + 1,
      // Made on demand: a signal costs more than all the rest.
      get signal() {
        return signal();
      },
    };
  }

  /** A dead message stays at the head of its lane, so that the later ones of its key wait. */
  async #fail(reason: string, kind: 'failed' | 'dead', event?: DecodedEvent): Promise<Delivered> {
    const { table, settings, service } = this.parts;
    const { random, logger } = service.environment;
    const { seq, row } = this.head;
    const failures = Number(row.failures) + 1;
    const backoff = { baseMs: settings.retryBaseMs, capMs: settings.retryCapMs };
    const [state, delayMs] = kind === 'dead' ? ['dead', 0] : ['retry', backoffMs(backoff, failures, random)];
    const error = shorten(reason);
    const record = `state = ?, claim = NULL, failures = ?, error = ?, due_ms = ${table.store.sql.nowMs} + ?`;
    const values = [state, failures, packJson(error), delayMs, this.claim];
    if (!(await table.store.run((sql) => table.update(sql, [seq], record, values, 'claim = ?')))) {
      return { kind: 'overtaken' };
    }
    const fields = {
      topic: row.topic,
      ref: String(seq),
      messageId: event?.id,
      correlationId: event?.correlationId,
      failures,
      error,
    };
    if (kind === 'dead') logger.error(fields, 'a message is dead');
    else logger.warn(fields, 'a subscriber failed, and will run again');
    return { kind };
  }
}

/**
 * The conditional write that makes a message take effect once. Only what tells a duplicate is kept, and not for less
 * time than the event's own age allows, so that one with a wrong clock cannot push the horizon into the future.
 */
export async function finish(
  table: QueueTable,
  sql: SqlRunner,
  seq: number,
  lane: string | null,
  condition: string,
  state: 'done' | 'dropped' = 'done',
): Promise<boolean> {
  const { nowMs } = table.store.sql;
  const done = `state = '${state}', lane = NULL, claim = NULL, error = NULL, details = NULL, event = NULL, due_ms = CASE WHEN event_ms > ${nowMs} THEN event_ms ELSE ${nowMs} END`;
  if (await table.update(sql, [seq], done, [], `${condition} AND followed = 0`)) return true;
  if (lane === null || !(await table.update(sql, [seq], done, [], condition))) return false;
  await table.promoteHead(sql, lane);
  return true;
}
