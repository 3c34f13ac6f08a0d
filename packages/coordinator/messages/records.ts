import { hash } from 'node:crypto';
import { batched } from '../../kit/batcher.js';
import { countThatFits } from '../../kit/batches.js';
import { quote } from '../../kit/checks.js';
import { hasCode, TercetError } from '../../kit/errors.js';
import { MESSAGE_BATCH } from '../../model/message/batch-limit.js';
import { SUMMARY_BYTES } from '../../model/message/calls.js';
import { DAMAGED, type MessageContent, type MessageRecord, refuseIfDamaged } from '../../model/message/record.js';
import type { EngineContext } from '../common/context.js';
import { type DueEntry, messageNotFound, type RecordStore, type RecordWrite } from '../store/messages/port.js';
import { dueIndexOf } from './due-index.js';

/** Each round is lost only to another coordinator's progress on the same message. */
const ROUNDS_MAX = 20;

/** It may be applied more than once. It returns its input if it has nothing to do, and throws to refuse. */
export type RecordChange = (record: MessageRecord, nowMs: number) => MessageRecord;

interface Request {
  readonly id: string;
  readonly change: RecordChange;
  /** Is stored first, as prepared, if the log does not hold the id. */
  readonly content?: MessageContent;
  /** Whether the content may come from another service than the one that stored it. */
  readonly fromAnyone?: boolean;
}

interface Applied {
  /** As the log held it once this change was durable. */
  readonly record: MessageRecord;
  readonly changed: boolean;
}

/** What one batch makes of one message. */
interface Draft {
  readonly stored: MessageRecord | undefined;
  record: MessageRecord | undefined;
  body?: Uint8Array;
}

/** Changes messages by conditional writes, in batches: read, apply, write, and again if another got there first. */
export class MessageRecords {
  readonly #store: RecordStore;
  readonly #context: EngineContext;
  readonly #written: (record: MessageRecord) => void;
  readonly #inNextRound: (request: Request) => Promise<Applied | TercetError | 'lost'>;

  constructor(store: RecordStore, context: EngineContext, written: (record: MessageRecord) => void) {
    this.#store = store;
    this.#context = context;
    this.#written = written;
    const bytesOf = ({ content }: Request): number => SUMMARY_BYTES + (content?.body.length ?? 0);
    this.#inNextRound = batched({ limit: MESSAGE_BATCH, bytesOf, run: (requests) => this.#round(requests) });
  }

  /** Stores it if it is new, and changes it in the same write. */
  async save(content: MessageContent, change: RecordChange, { fromAnyone = false } = {}): Promise<MessageRecord> {
    return (await this.#apply({ id: content.id, change, content, fromAnyone })).record;
  }

  async update(id: string, change: RecordChange): Promise<MessageRecord> {
    return (await this.#apply({ id, change })).record;
  }

  /** Gives the records that this changed, and passes over those that have gone. */
  async updateEach(ids: readonly string[], change: RecordChange): Promise<MessageRecord[]> {
    const ignoreGone = (error: unknown): undefined => {
      if (!hasCode(error, 'NOT_FOUND')) throw error;
    };
    const applied = await Promise.all(ids.map((id) => this.#apply({ id, change }).catch(ignoreGone)));
    return applied.flatMap((each) => (each?.changed ? [each.record] : []));
  }

  /** The ids that are due in an index, as many as can be held with their bodies, and when the next after those is due. */
  async due(dueIndex: string, limit: number): Promise<{ ids: string[]; nextDueMs: number }> {
    const entries = await this.#store.earliest(dueIndex, limit + 1);
    const nowMs = this.#context.nowMs();
    const due = entries.slice(0, limit).filter(({ dueMs }) => dueMs <= nowMs);
    due.length = countThatFits(due, MESSAGE_BATCH, ({ bodyBytes }: DueEntry) => SUMMARY_BYTES + bodyBytes);
    return { ids: due.map(({ id }) => id), nextDueMs: entries[due.length]?.dueMs ?? Infinity };
  }

  /** Leaves out the ids that the log does not hold. */
  read(ids: readonly string[]): Promise<MessageRecord[]> {
    return this.#store.read(ids);
  }

  /** Leaves out those that have gone. */
  async withBodies(records: readonly MessageRecord[]): Promise<{ record: MessageRecord; body: Uint8Array }[]> {
    const bodies = await this.#store.readBodies(records.map(({ id }) => id));
    return records.flatMap((record) => {
      const body = bodies.get(record.id);
      return body ? [{ record, body }] : [];
    });
  }

  async #apply(request: Request): Promise<Applied> {
    for (let round = 0; round < ROUNDS_MAX; round++) {
      const outcome = await this.#inNextRound(request);
      if (outcome instanceof TercetError) throw outcome;
      if (outcome !== 'lost') return outcome;
    }
    throw new TercetError('UNAVAILABLE', `Message ${quote(request.id)} keeps being changed by others. Try again.`);
  }

  async #round(requests: readonly Request[]): Promise<(Applied | TercetError | 'lost')[]> {
    const found = await this.#store.read([...new Set(requests.map(({ id }) => id))]);
    const drafts = new Map<string, Draft>(found.map((record) => [record.id, { stored: record, record }]));
    const nowMs = this.#context.nowMs();
    const steps = requests.map((request) => {
      const draft = drafts.get(request.id) ?? { stored: undefined, record: undefined };
      drafts.set(request.id, draft);
      return { id: request.id, draft, outcome: this.#step(draft, request, nowMs) };
    });

    const writes: RecordWrite[] = [];
    for (const draft of drafts.values()) {
      if (!draft.record || draft.record === draft.stored) continue;
      draft.record = { ...draft.record, version: (draft.stored?.version ?? 0) + 1, updatedMs: nowMs };
      writes.push({ record: draft.record, dueIndex: dueIndexOf(draft.record), body: draft.body });
    }
    const made = writes.length > 0 ? await this.#store.write(writes) : new Set();
    for (const { record } of writes) if (made.has(record.id)) this.#tellWritten(record);

    return steps.map(({ id, draft: { record, stored }, outcome }) => {
      // Even a refusal may rest on a change that was not made.
      if (record !== stored && !made.has(id)) return 'lost';
      return outcome instanceof TercetError ? outcome : { record: record as MessageRecord, changed: outcome };
    });
  }

  #tellWritten(record: MessageRecord): void {
    const { id: messageId, queue, state, damaged } = record;
    if (damaged) {
      this.#context.environment.logger.error({ messageId, queue, state, error: DAMAGED }, 'a message is damaged');
    }
    this.#written(record);
  }

  /** Says whether it changed the draft, or why it is refused. */
  #step(draft: Draft, { id, change, content, fromAnyone }: Request, nowMs: number): boolean | TercetError {
    const before = draft.record ?? (content && this.#prepared(content, nowMs));
    if (!before) return messageNotFound(id);
    try {
      if (content && draft.record) refuseUnlessRepeat(content, before, fromAnyone);
      const after = change(before, nowMs);
      if (!draft.record) draft.body = content?.body;
      draft.record = after;
      return after !== before;
    } catch (error) {
      if (error instanceof TercetError) return error;
      throw error;
    }
  }

  #prepared(content: MessageContent, nowMs: number): MessageRecord {
    const { id, producer, database, queue, dataType, businessType, businessKey, fields, body } = content;
    return {
      id,
      producer,
      database,
      queue,
      dataType,
      businessType,
      businessKey,
      fields,
      state: 'prepared',
      sendCount: 0,
      checkCount: 0,
      roundSends: 0,
      failures: 0,
      version: 0,
      dueMs: nowMs + this.#context.settings.checkAfterMs,
      createdMs: nowMs,
      updatedMs: nowMs,
      digest: digestOf(content),
      bodyBytes: body.length,
    };
  }
}

function refuseUnlessRepeat(content: MessageContent, record: MessageRecord, fromAnyone = false): void {
  refuseIfDamaged(record);
  const sameProducer = content.producer === record.producer && content.database === record.database;
  if ((sameProducer || fromAnyone) && digestOf(content) === record.digest) return;
  const message = `The id ${quote(record.id)} belongs to another message: its producer, body or fields differ. Give each its own id.`;
  throw new TercetError('CONFLICT', message);
}

/** It is stored, so its form never changes. */
function digestOf({ queue, dataType, businessType, businessKey, fields, body }: MessageContent): string {
  const sorted = Object.entries(fields).sort(([first], [second]) => (first < second ? -1 : 1));
  const head = JSON.stringify([queue, dataType, businessType, businessKey, sorted]);
  return hash('sha256', Buffer.concat([Buffer.from(head), body]), 'buffer').toString('base64url', 0, 16);
}
