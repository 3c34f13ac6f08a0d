import { quote } from '../../kit/checks.js';
import { messageOf, TercetError } from '../../kit/errors.js';
import { MESSAGE_BATCH } from '../../model/message/batch-limit.js';
import { encodeEvent, sourceOf } from '../../model/message/event.js';
import { EVENT_MAX_BYTES } from '../../model/message/names.js';
import {
  beginSend,
  type MessageContent,
  type MessageHead,
  type MessageRecord,
  undoSend,
} from '../../model/message/record.js';
import type { OutgoingMessage, SendResult, TransportConnection } from '../../model/message/transport.js';
import { backoffMs } from '../../kit/retry.js';
import type { EngineContext } from '../common/context.js';
import { ObservedJob } from '../common/jobs.js';
import { idleScanMs, SENDING_INDEX } from './due-index.js';
import type { MessageRecords } from './records.js';

/** JSON spells a control character in six bytes, and the envelope needs some room too. */
const ESCAPED_GROWTH_MAX = 7;

export interface Outlet extends Pick<TransportConnection, 'send'> {
  /** By topic. A broker does not say who they are. */
  subscribers?(topics: readonly string[]): Promise<Map<string, string[]>>;
}

/** Sends the messages that are due, for the first time or again, until they are acknowledged or dead. */
export class MessageSender {
  readonly #records: MessageRecords;
  readonly #outlet: Outlet;
  readonly #context: EngineContext;
  readonly #job: ObservedJob;

  constructor(records: MessageRecords, outlet: Outlet, context: EngineContext) {
    this.#records = records;
    this.#outlet = outlet;
    this.#context = context;
    this.#job = new ObservedJob('send messages', context, () => this.#pass());
  }

  start(): void {
    this.#job.start(0);
  }

  stop(): Promise<void> {
    return this.#job.stop();
  }

  expectAt(dueMs: number): void {
    this.#job.runWithin(this.#delayUntil(dueMs));
  }

  async sendDirect(content: MessageContent): Promise<void> {
    const [result] = await this.#outlet.send([outgoing(content)]);
    if (result?.kind === 'sent') return this.#tellSent(content);
    const unheard = result?.kind === 'noSubscriber';
    const advice = unheard ? 'Start a subscriber first, or store the message, which then waits.' : 'Try again.';
    throw new TercetError(unheard ? 'NOT_FOUND' : 'UNAVAILABLE', `${whyUnsent(content.queue, result)} ${advice}`);
  }

  async #pass(): Promise<number> {
    const { settings, environment } = this.#context;
    const schedule = { baseMs: settings.resendAfterMs, capMs: settings.resendCapMs };
    const delayMs = (sends: number): number => backoffMs(schedule, sends, environment.random);
    const { ids, nextDueMs } = await this.#records.due(SENDING_INDEX, MESSAGE_BATCH.maxCount);
    const subscribers = await this.#subscribersOf(ids);
    const befores = new Map<string, MessageRecord>();
    const changed = await this.#records.updateEach(ids, (record, nowMs) => {
      befores.set(record.id, record);
      return beginSend(record, nowMs, settings.sendsMax, delayMs, subscribers && (subscribers.get(record.queue) ?? []));
    });
    const dead = changed.filter(({ state }) => state === 'dead');
    if (dead[0]) {
      const fields = { count: dead.length, messageId: dead[0].id, queue: dead[0].queue };
      environment.logger.warn(fields, 'messages are dead, and wait to be resent');
    }

    const begun = await this.#records.withBodies(changed.filter(({ state }) => state === 'sending'));
    const results = await this.#sendEach(begun);
    for (const { record } of begun) if (results.get(record.id)?.kind === 'sent') this.#tellSent(record);
    await Promise.all(
      begun.flatMap(({ record }) => {
        const result = results.get(record.id);
        return result?.kind === 'sent' ? [] : this.#undo(befores.get(record.id) ?? record, result);
      }),
    );
    return this.#delayUntil(nextDueMs);
  }

  /** Read before the send is counted, so that the same write can note who may acknowledge it. */
  async #subscribersOf(ids: readonly string[]): Promise<Map<string, string[]> | undefined> {
    if (!this.#outlet.subscribers || ids.length === 0) return undefined;
    return this.#outlet.subscribers((await this.#records.read(ids)).map(({ queue }) => queue));
  }

  /** By id. One whose row makes no event fails alone. */
  async #sendEach(
    stored: readonly { record: MessageRecord; body: Uint8Array }[],
  ): Promise<Map<string, SendResult | undefined>> {
    const results = new Map<string, SendResult | undefined>();
    const messages = stored.flatMap(({ record, body }) => {
      try {
        return outgoing({ ...record, body }, record);
      } catch (error) {
        results.set(record.id, { kind: 'failed', error: error as Error });
        return [];
      }
    });
    const sent = messages.length > 0 ? await this.#outlet.send(messages) : [];
    for (const [index, { id }] of messages.entries()) results.set(id, sent[index]);
    return results;
  }

  #tellSent({ id, queue, producer }: MessageHead): void {
    this.#context.events.emit({ type: 'messageSent', messageId: id, queue, service: producer });
  }

  #undo(before: MessageRecord, result: SendResult | undefined): Promise<unknown> {
    const { settings, environment } = this.#context;
    const backoff = { baseMs: settings.retryBaseMs, capMs: settings.retryCapMs };
    const delayMs = backoffMs(backoff, before.failures + 1, environment.random);
    const unmade = { before, mayHaveArrived: result?.kind !== 'noSubscriber', reason: whyUnsent(before.queue, result) };
    return this.#records.updateEach([before.id], (record, nowMs) =>
      undoSend(record, { ...unmade, dueMs: nowMs + delayMs }),
    );
  }

  #delayUntil(dueMs: number): number {
    return Math.min(Math.max(dueMs - this.#context.nowMs(), 0), idleScanMs(this.#context.settings));
  }
}

/** Escaping can make a body that is within its limit too large, and that must be found before it is stored. */
export function checkSendable(content: MessageContent): void {
  if (content.body.length > EVENT_MAX_BYTES / ESCAPED_GROWTH_MAX)
    outgoing(content, { id: content.id, createdMs: 0, firstSentMs: 0 });
}

/** Every copy of a stored message has the same id and times, so that an inbox knows it for a duplicate. */
function outgoing(
  content: MessageContent,
  stored?: Pick<MessageRecord, 'id' | 'createdMs' | 'firstSentMs' | 'resends'>,
): OutgoingMessage {
  const { id, producer, queue, dataType, businessType, businessKey, body } = content;
  const event = {
    id,
    source: sourceOf(producer),
    type: queue,
    timeMs: stored?.createdMs,
    dueMs: stored?.firstSentMs,
    ackId: stored?.id,
    resent: stored?.resends?.toString(),
    extensions: {
      ...(businessType && { businesstype: businessType }),
      ...(businessKey && { businesskey: businessKey }),
    },
  };
  return {
    id,
    topic: queue,
    requiredSubscribers: [],
    bytes: encodeEvent({ ...event, body: { contentType: dataType, bytes: body } }),
  };
}

function whyUnsent(queue: string, result: SendResult | undefined): string {
  if (result?.kind === 'failed') return `The message could not be sent: ${messageOf(result.error)}`;
  return `Nobody subscribes to the queue ${quote(queue)}.`;
}
