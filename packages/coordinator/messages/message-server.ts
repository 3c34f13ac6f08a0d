import type { BackgroundJob } from '../../kit/background-job.js';
import { quote } from '../../kit/checks.js';
import { TercetError } from '../../kit/errors.js';
import { MESSAGE_BATCH } from '../../model/message/batch-limit.js';
import { checkCall, formatCursor, parseCursor } from '../../model/message/call-checks.js';
import type { MessageCall, MessageReply } from '../../model/message/calls.js';
import * as states from '../../model/message/record.js';
import {
  type MessageContent,
  type MessageRecord,
  type MessageSummary,
  messageSummaryOf,
} from '../../model/message/record.js';
import type { MessageTransport } from '../../model/message/transport.js';
import type { MessagingRequest } from '../../model/rpc/index.js';
import { allows, type TokenHolder, type Vouched } from '../common/access.js';
import type { EngineContext, Part } from '../common/context.js';
import { startPurge } from '../common/jobs.js';
import { type MessageStores, messageNotFound } from '../store/messages/port.js';
import { BrokerOutlet } from './broker-outlet.js';
import { CheckBacks } from './check-backs.js';
import { Consumers } from './consumers.js';
import { FanOut } from './fan-out.js';
import { deadIndex, FINISHED_INDEX } from './due-index.js';
import { takeReport } from './letter-reports.js';
import { type RecordChange, MessageRecords } from './records.js';
import { checkSendable, MessageSender } from './sender.js';

/** The calls that change one stored message, and need only its id. */
const CHANGES = {
  confirm: states.confirm,
  discard: states.discard,
  resendById: states.resend,
  markDead: states.markDead,
} satisfies Record<string, RecordChange>;

/** The calls that bring a message, and what each does to it once it is stored. */
const SAVES = {
  prepare: (record) => record,
  saveAndSend: states.confirm,
  resend: (record, nowMs) => (record.version === 0 ? states.confirm : states.resend)(record, nowMs),
} satisfies Record<string, RecordChange>;

/** The coordinator's built-in queues and its message service. */
export class MessageServer implements Part {
  readonly stores: MessageStores;
  readonly #context: EngineContext;
  readonly #consumers: Consumers;
  readonly #fanOut: FanOut;
  readonly #records: MessageRecords;
  readonly #checkBacks: CheckBacks;
  readonly #sender: MessageSender;
  readonly #broker: BrokerOutlet | undefined;
  #purge: BackgroundJob | undefined;

  constructor(stores: MessageStores, context: EngineContext, broker?: MessageTransport) {
    this.stores = stores;
    this.#context = context;
    this.#consumers = new Consumers(stores.queues, context);
    this.#fanOut = new FanOut(stores.queues, (service) => this.#consumers.wake(service));
    this.#records = new MessageRecords(stores.records, context, (record) => {
      const { state, dueMs, id, queue, producer, lastError, withdrawnFrom } = record;
      // A withdrawal is noted in one that was dead already.
      if (state === 'dead' && !withdrawnFrom) {
        const message = { messageId: id, queue, service: producer };
        context.events.emit({ type: 'messageDead', ...message, lastError, atMs: dueMs });
      }
      if (state === 'prepared') this.#checkBacks.expectAt(dueMs);
      if (state === 'sending') this.#sender.expectAt(dueMs);
    });
    this.#checkBacks = new CheckBacks(stores.records, this.#records, context);
    this.#broker = broker && new BrokerOutlet(broker, context.environment);
    this.#sender = new MessageSender(this.#records, this.#broker ?? this.#fanOut, context);
  }

  get records(): MessageRecords {
    return this.#records;
  }

  /** Its messages then leave for a broker, and not for the log's own queues. */
  get hasBroker(): boolean {
    return this.#broker !== undefined;
  }

  start(): void {
    this.#broker?.open();
    for (const part of [this.#consumers, this.#checkBacks, this.#sender]) part.start();
    this.#purge = startPurge('purge finished messages', this.#context, (beforeMs, limit) =>
      this.stores.records.purge(FINISHED_INDEX, beforeMs, limit),
    );
  }

  async stop(): Promise<void> {
    await Promise.all([this.#consumers.stop(), this.#checkBacks.stop(), this.#sender.stop(), this.#purge?.stop()]);
  }

  async close(): Promise<void> {
    await this.#broker?.close();
  }

  async run({ call, waitMs, holder }: Vouched<MessagingRequest>, gone?: AbortSignal): Promise<MessageReply> {
    checkCall(call);
    const { op } = call;
    const { queues, records } = this.stores;
    if (op === 'acknowledge' && holder) await this.#checkRecipient(call.messageId, holder);
    switch (op) {
      case 'prepare':
      case 'saveAndSend':
      case 'resend':
        return { op, message: await this.#save(call.message, op) };
      case 'confirm':
      case 'discard':
      case 'resendById':
      case 'markDead':
        return { op, message: messageSummaryOf(await this.#records.update(call.messageId, CHANGES[op])) };
      case 'acknowledge': {
        const change: RecordChange = (record, nowMs) => states.acknowledge(record, nowMs, call.service);
        return { op, message: messageSummaryOf(await this.#records.update(call.messageId, change)) };
      }
      case 'reportUnknown': {
        const change: RecordChange = (record) => states.noteUnknown(record, call.reason);
        return { op, message: messageSummaryOf(await this.#records.update(call.messageId, change)) };
      }
      case 'sendDirect':
        await this.#sender.sendDirect(call.message);
        return { op };
      case 'getMessage': {
        const [found] = await this.#records.withBodies(await records.read([call.messageId]));
        if (!found) throw messageNotFound(call.messageId);
        states.refuseIfDamaged(found.record);
        return { op, message: { ...messageSummaryOf(found.record), body: found.body } };
      }
      case 'deleteMessage':
        await records.delete(call.messageId);
        return { op };
      case 'resendDead':
        return this.resendDead(call);
      case 'listMessages':
        return this.#list(call);
      case 'takeChecks':
        return { op, messages: await this.#checkBacks.take(call, { waitMs, gone }) };
      case 'findPrepared': {
        const found = await records.read(call.messageIds);
        return { op, messageIds: found.flatMap(({ id, state }) => (state === 'prepared' ? [id] : [])) };
      }
      case 'subscribe':
        await queues.subscribe(call.service, call.topics);
        return { op };
      case 'unsubscribe': {
        await queues.unsubscribe(call.service, call.topic);
        const dropped = await queues.drop(call.service, call.topic, MESSAGE_BATCH.maxCount);
        return { op, dropped, more: dropped === MESSAGE_BATCH.maxCount };
      }
      case 'enqueue':
        return { op, queued: await this.#fanOut.enqueue(call.events) };
      case 'receive':
        return { op, deliveries: await this.#consumers.receive(call, { waitMs, gone }, holder) };
      case 'leave':
        await this.#consumers.leave(call);
        return { op };
      case 'reportLetters':
        return takeReport(call, this.stores.letters, this.#context);
    }
  }

  /** Its producer may acknowledge it too, since it could as well delete it. */
  async #checkRecipient(messageId: string, holder: TokenHolder): Promise<void> {
    const { service } = holder;
    // As a change, so that many acknowledgements share one read.
    const record = await this.#records.update(messageId, (stored) => stored);
    if (record.producer === service) return;
    if (allows(holder.receivable(), record.queue) && (await this.#mayHaveHad(service, record))) return;
    const message = `Message ${quote(messageId)} was not sent to ${service}, so that service cannot acknowledge it.`;
    throw new TercetError('PERMISSION_DENIED', message);
  }

  async #mayHaveHad(service: string, { queue, sentTo, firstSentMs }: MessageRecord): Promise<boolean> {
    // A broker does not say who its subscribers are.
    if (this.#broker) return true;
    if (firstSentMs === undefined) return false;
    return (sentTo ?? (await this.#fanOut.subscribers([queue])).get(queue) ?? []).includes(service);
  }

  async #save(content: MessageContent, op: keyof typeof SAVES): Promise<MessageSummary> {
    checkSendable(content);
    return messageSummaryOf(await this.#records.save(content, SAVES[op], { fromAnyone: op === 'resend' }));
  }

  async resendDead(call: MessageCall<'resendDead'>): Promise<MessageReply<'resendDead'>> {
    const entries = await this.stores.records.earliest(deadIndex(call.queue), call.limit + 1);
    // Another coordinator's reading of the clock may be a little ahead of this one's.
    const { diedByMs = Math.max(this.#context.nowMs(), entries.at(-1)?.dueMs ?? 0) } = call;
    const ids = entries.flatMap(({ id, dueMs }) => (dueMs <= diedByMs ? [id] : []));
    const revive: RecordChange = (record, nowMs) => {
      if (record.state !== 'dead') return record;
      // A damaged one stays dead, and moves behind this run's end, or every batch would meet it again.
      return record.damaged ? { ...record, dueMs: Math.max(nowMs, diedByMs + 1) } : states.resend(record, nowMs);
    };
    const changed = await this.#records.updateEach(ids.slice(0, call.limit), revive);
    const { length } = changed.filter(({ damaged }) => !damaged);
    return { op: 'resendDead', resent: length, more: ids.length > call.limit, diedByMs };
  }

  async #list({ filter, cursor, limit }: MessageCall<'listMessages'>): Promise<MessageReply<'listMessages'>> {
    const after = cursor === undefined ? undefined : parseCursor(cursor);
    const found = await this.stores.records.list(filter, after, limit + 1);
    const last = found.length > limit ? found[limit - 1] : undefined;
    return {
      op: 'listMessages',
      messages: found.slice(0, limit).map(messageSummaryOf),
      nextCursor: last && formatCursor(last),
    };
  }
}
