import type * as api from '../../admin-api/contract.js';
import { invalid, quote } from '../../kit/checks.js';
import { TercetError } from '../../kit/errors.js';
import { MESSAGE_BATCH } from '../../model/message/batch-limit.js';
import { checkCall, formatCursor, isMessageId, parseCursor } from '../../model/message/call-checks.js';
import type { MessageRecord, MessageSummary } from '../../model/message/record.js';
import type { EngineContext } from '../common/context.js';
import type { MessageServer } from '../messages/message-server.js';
import { messageNotFound, type RecordStore } from '../store/messages/port.js';
import type { SearchStore } from '../store/operator/port.js';
import { subscribersOf, withdraw } from './copies.js';
import { shownBody } from './payloads.js';

/** No message's id sorts before it. */
const LEAST_ID = '!';

export type MessageChange = (record: MessageRecord, nowMs: number) => MessageRecord;

/** The message service, as an operator finds and repairs its messages. */
export class OperatorMessages {
  /** Changes go through it, so that it knows when to send. */
  readonly #server: MessageServer;
  readonly #records: RecordStore;
  readonly #searches: SearchStore;
  readonly #context: EngineContext;

  constructor(server: MessageServer, searches: SearchStore, context: EngineContext) {
    this.#server = server;
    this.#records = server.stores.records;
    this.#searches = searches;
    this.#context = context;
  }

  async search({ service, fromMs, toMs, limit, cursor, ...rest }: api.MessageSearch): Promise<api.MessagePage> {
    const { nowMs } = this.#context;
    const filter = { ...rest, producer: service, createdFromMs: fromMs, createdBeforeMs: toMs };
    checkCall({ op: 'listMessages', filter, limit: 1 });
    const after = cursor === undefined ? undefined : parseCursor(cursor);
    const horizonMs = await this.#searches.messageHorizon(filter, after);
    const found = await this.#records.list({ ...filter, createdFromMs: horizonMs ?? fromMs }, after, limit + 1);
    const horizon = horizonMs === undefined ? undefined : { createdMs: horizonMs, id: LEAST_ID };
    const last = found.length > limit ? found[limit - 1] : horizon;
    return { nowMs: nowMs(), messages: found.slice(0, limit).map(rowOf), nextCursor: last && formatCursor(last) };
  }

  async get({ messageId, whole }: api.MessageRead): Promise<api.MessageView> {
    const { nowMs, settings } = this.#context;
    const record = await this.read(messageId);
    const body = record && (await this.#records.readBodies([messageId])).get(messageId);
    if (!record || !body) throw messageNotFound(messageId);
    const { dataType, fields, version, dueMs } = record;
    return {
      ...rowOf(record),
      nowMs: nowMs(),
      body: shownBody(body, { redact: settings.redactArguments, whole }),
      subscribers: await subscribersOf(this.#server, record, nowMs()),
      dataType,
      fields: Object.entries(fields).map(([name, value]) => ({ name, value })),
      version,
      dueMs: isUnderWay(record) ? dueMs : undefined,
    };
  }

  async change(messageId: string, change: MessageChange): Promise<api.ActionResult> {
    if (!isMessageId(messageId)) throw messageNotFound(messageId);
    let changed = false;
    const record = await this.#server.records.update(messageId, (before, nowMs) => {
      const after = change(before, nowMs);
      changed = after !== before;
      return after;
    });
    const copies = record.state === 'dead' ? await withdraw(this.#server, [record], this.#context.nowMs()) : '';
    return { changed, message: `It is ${changed ? 'now' : 'already'} ${record.state}. ${copies}`.trim() };
  }

  async delete(messageId: string): Promise<api.ActionResult> {
    const record = await this.read(messageId);
    if (!record) return { changed: false, message: 'The log holds no such message.' };
    if (isUnderWay(record)) {
      const remedy = record.state === 'prepared' ? 'Discard it first.' : 'Mark it dead first.';
      const message = `Message ${quote(messageId)} is ${record.state}, so it cannot be deleted. ${remedy}`;
      throw new TercetError('CONFLICT', message);
    }
    const { deleted, copies } = await this.deleteEach([record]);
    if (deleted > 0) return { changed: true, message: `It is deleted. ${copies}`.trim() };
    throw new TercetError('CONFLICT', `Message ${quote(messageId)} has just changed. Look at it again.`);
  }

  /** Says how many it deleted, and what became of their copies. */
  async deleteEach(records: readonly MessageRecord[]): Promise<{ deleted: number; copies: string }> {
    const deleted: MessageRecord[] = [];
    // By its version, since a dead one may be resent meanwhile.
    for (const record of records) if (await this.#records.deleteVersion(record)) deleted.push(record);
    return { deleted: deleted.length, copies: await withdraw(this.#server, deleted, this.#context.nowMs()) };
  }

  async resendDead({ queue, limit, cursor }: api.DeadResend): Promise<api.DeadResendResult> {
    if (cursor !== undefined && !/^\d{1,15}$/.test(cursor)) {
      throw invalid('The cursor', cursor, "the previous batch's nextCursor");
    }
    const diedByMs = cursor === undefined ? undefined : Number(cursor);
    const call = { op: 'resendDead', queue, limit: Math.min(limit, MESSAGE_BATCH.maxCount), diedByMs } as const;
    checkCall(call);
    const reply = await this.#server.resendDead(call);
    return { resent: reply.resent, nextCursor: reply.more ? String(reply.diedByMs) : undefined };
  }

  async read(messageId: string): Promise<MessageRecord | undefined> {
    return (await this.#records.read(isMessageId(messageId) ? [messageId] : []))[0];
  }
}

function isUnderWay({ state }: MessageSummary): boolean {
  return state === 'prepared' || state === 'sending';
}

function rowOf(message: MessageSummary): api.MessageRow {
  const { id, queue, producer, state, businessType, businessKey, sendCount, lastError, createdMs, updatedMs } = message;
  const progress = { state, sendCount, lastError, createdMs, updatedMs };
  return { messageId: id, queue, service: producer, businessType, businessKey, ...progress };
}
