import type * as api from '../../admin-api/contract.js';
import { batches } from '../../kit/batches.js';
import { invalid } from '../../kit/checks.js';
import { TercetError } from '../../kit/errors.js';
import { newIdAt } from '../../model/ids.js';
import { MESSAGE_BATCH } from '../../model/message/batch-limit.js';
import { isMessageId } from '../../model/message/call-checks.js';
import { covers, type Letter, type LetterFilter, LETTERS_LISTED, matches } from '../../model/message/letters.js';
import { isTopic } from '../../model/message/names.js';
import { type MessageRecord, resend } from '../../model/message/record.js';
import type { EngineContext } from '../common/context.js';
import type { MessageServer } from '../messages/message-server.js';
import { NOT_MIGRATED } from '../store/incident-tables.js';
import type { LetterSource, StoredOrder, StoredReport } from '../store/messages/port.js';
import type { SearchStore } from '../store/operator/port.js';
import { CauseNames, troubleOfLetter } from './causes.js';
import type { OperatorMessages } from './messages.js';

const STATE_ORDER: readonly api.DeadLetter['state'][] = ['dead', 'failing', 'unsent'];

const PARTIAL = `Only ${LETTERS_LISTED.dead} dead ones are listed for each service, and ${LETTERS_LISTED.failing} of each other state. An action reaches the rest of an inbox too.`;

type Filter = LetterFilter & { readonly service?: string };

export interface AllLetters {
  readonly letters: readonly api.DeadLetter[];
  readonly counts: readonly api.DeadLetterCount[];
  /** Some are counted and not listed. */
  readonly isPartial: boolean;
}

/** What an action would do, and the keys and ids that lead to its audit entry. */
export interface LetterPlan {
  readonly count: number;
  readonly subjects: readonly string[];
  carryOut(isConnected: (service: string) => boolean): Promise<api.DeadLetterResult>;
}

/** One list of what services report from their inboxes and outboxes, and of the message service's dead messages. */
export class DeadLetters {
  readonly #server: MessageServer;
  readonly #messages: OperatorMessages;
  readonly #searches: SearchStore;
  readonly #context: EngineContext;

  constructor(server: MessageServer, messages: OperatorMessages, searches: SearchStore, context: EngineContext) {
    this.#server = server;
    this.#messages = messages;
    this.#searches = searches;
    this.#context = context;
  }

  async all(): Promise<AllLetters> {
    const { letters: store, records } = this.#server.stores;
    const reports = await store.reports();
    const orders = reports.length > 0 ? await store.orders() : [];
    const letters = reports.flatMap((report) => report.letters.map((letter) => shownLetter(letter, report, orders)));
    const counts = reports.flatMap(({ service, counts }) =>
      counts.map(({ state, topic, count }) => ({ place: placeOf(state), state, service, topic, count })),
    );
    const stored = await this.#searches.countDeadMessages();
    const listed = stored.length > 0 ? await records.list({ state: 'dead' }, undefined, LETTERS_LISTED.dead) : [];
    // The subscriber's own error says more than that nobody acknowledged it.
    const inInbox = idsInInboxes(reports);
    const twins = listed.filter(({ id }) => inInbox.has(id));
    letters.push(...listed.filter(({ id }) => !inInbox.has(id)).map(letterOfRecord));
    for (const { producer, queue, count } of stored) {
      const own = count - twins.filter((twin) => twin.producer === producer && twin.queue === queue).length;
      if (own > 0) counts.push({ place: 'log', state: 'dead', service: producer, topic: queue, count: own });
    }
    return { letters, counts: added(counts), isPartial: totalOf(counts) > letters.length };
  }

  async list(
    { limit, cursor = '0', cause, ...filter }: api.DeadLetterSearch,
    all: AllLetters,
  ): Promise<api.DeadLetterPage> {
    if (!/^\d{1,9}$/.test(cursor)) throw invalid('The cursor', cursor, "the previous page's nextCursor");
    const names = new CauseNames();
    const found = all.letters
      .filter((letter) => isWanted(filter, letter) && (!cause || names.of(troubleOfLetter(letter)) === cause))
      .sort((a, b) => STATE_ORDER.indexOf(a.state) - STATE_ORDER.indexOf(b.state) || b.sinceMs - a.sinceMs);
    const counts =
      cause === undefined && isByQueue(filter)
        ? all.counts.filter((count) => isWanted(filter, count))
        : added(found.map(({ place, state, service, topic }) => ({ place, state, service, topic, count: 1 })));
    const notes = [
      ...(all.isPartial ? [PARTIAL] : []),
      ...((await this.#server.stores.letters.isAvailable()) ? [] : [NOT_MIGRATED]),
    ];
    const end = Number(cursor) + limit;
    const nextCursor = end < found.length ? String(end) : undefined;
    return { nowMs: this.#context.nowMs(), letters: found.slice(Number(cursor), end), counts, notes, nextCursor };
  }

  async plan(filter: Filter, discard: boolean): Promise<LetterPlan> {
    if (discard && Object.values(filter).every((value) => value === undefined)) {
      throw new TercetError('INVALID_ARGUMENT', 'Give a service, a topic or a key, or this would discard everything.');
    }
    const reports = await this.#server.stores.letters.reports();
    const opposed = (await this.#server.stores.letters.orders()).filter((order) => order.discard !== discard);
    const inboxes = reports.flatMap((report) => planForInbox(report, filter, discard, opposed));
    const inInbox = idsInInboxes(reports);
    const records = (await this.#findRecords(filter)).filter(({ id }) => !inInbox.has(id));
    const count = records.length + inboxes.reduce((sum, inbox) => sum + inbox.count, 0);
    const named = [...records.map(letterOfRecord), ...inboxes.flatMap(({ letters }) => letters)];
    const subjects = named.flatMap(({ messageId, key, businessKey }) =>
      [messageId, key, businessKey].flatMap((each) => each ?? []),
    );
    return {
      count,
      subjects,
      carryOut: async (isConnected) => {
        const sentences: string[] = [];
        for (const { service, orders, count, mayHaveMore, tooLate } of inboxes) {
          if (tooLate > 0) {
            const earlier = discard ? 'resend' : 'discard';
            sentences.push(`For ${tooLate} in ${service} a ${earlier} is ordered already, which cannot be taken back.`);
          }
          if (count === 0 && !mayHaveMore) continue;
          for (const order of orders) await this.#server.stores.letters.addOrder({ ...order, orderId: this.#newId() });
          const when = isConnected(service) ? 'within seconds' : 'when it is next connected';
          const more = mayHaveMore ? ', and any others that match,' : '';
          sentences.push(
            `${service} will ${discard ? 'discard' : 'run again'} ${count} from its inbox${more} ${when}.`,
          );
        }
        if (discard) await this.#forget(inboxes);
        if (records.length > 0) sentences.push(await (discard ? this.#delete(records) : this.#resend(records)));
        if (records.length === LETTERS_LISTED.dead) sentences.push('There may be more: run it again.');
        return {
          changed: count > 0 || inboxes.some(({ mayHaveMore }) => mayHaveMore),
          count,
          message: sentences.join(' ') || 'No dead letter matches.',
        };
      },
    };
  }

  async #findRecords(filter: Filter): Promise<MessageRecord[]> {
    const { service: producer, topic: queue, key: businessKey, messageId, ref } = filter;
    const { records } = this.#server.stores;
    if (ref !== undefined || (queue !== undefined && !isTopic(queue))) return [];
    const found = await (messageId === undefined
      ? records.list({ state: 'dead', producer, queue, businessKey }, undefined, LETTERS_LISTED.dead)
      : this.#messages.read(messageId).then((record) => (record ? [record] : [])));
    return found.filter((record) => record.state === 'dead' && isWanted(filter, letterOfRecord(record)));
  }

  async #resend(records: readonly MessageRecord[]): Promise<string> {
    const { length } = await this.#server.records.updateEach(
      records.map(({ id }) => id),
      (record, nowMs) => (record.state === 'dead' && !record.damaged ? resend(record, nowMs) : record),
    );
    return `The message service is sending ${length} again. A subscriber that has discarded one will not run it.`;
  }

  /** The message service would go on sending what no subscriber will handle, and then show it as dead again. */
  async #forget(inboxes: readonly { service: string; letters: readonly Letter[] }[]): Promise<void> {
    const { records } = this.#server.stores;
    const discarded = inboxes.flatMap(({ service, letters }) => letters.map((letter) => ({ ...letter, service })));
    const ids = [...new Set(discarded.flatMap(({ messageId = '' }) => (isMessageId(messageId) ? messageId : [])))];
    for (const some of batches(ids, MESSAGE_BATCH)) {
      for (const record of await records.read(some)) {
        const hasDiscarded = (name: string): boolean =>
          discarded.some(
            ({ service, messageId, topic }) => service === name && messageId === record.id && topic === record.queue,
          );
        if (record.state !== 'acknowledged' && record.sentTo?.length && record.sentTo.every(hasDiscarded))
          await records.deleteVersion(record);
      }
    }
  }

  async #delete(records: readonly MessageRecord[]): Promise<string> {
    const { deleted, copies } = await this.#messages.deleteEach(records);
    return `The message service has deleted ${deleted}. ${copies}`.trim();
  }

  #newId(): string {
    return newIdAt(this.#context.nowMs(), this.#context.environment.random);
  }
}

/** An order is a filter, so that it reaches what the report only counts. */
function planForInbox(
  { service, database, letters: all, counts }: StoredReport,
  filter: Filter,
  discard: boolean,
  opposed: readonly StoredOrder[],
) {
  const { service: _, ...wanted } = filter;
  const isDeadInQueue = ({ state, topic }: Pick<Letter, 'state' | 'topic'>): boolean =>
    state === 'dead' && (filter.topic ?? topic) === topic;
  const dead = counts.filter(isDeadInQueue);
  const matching = all.filter(
    (letter) =>
      matches(wanted, letter) && (letter.state === 'dead' || (letter.state === 'failing' && !isByQueue(filter))),
  );
  const letters = matching.filter((letter) => !orderFor(letter, { service, database }, opposed));
  const tooLate = matching.length - letters.length;
  const listedDead = all.filter(isDeadInQueue);
  const mayHaveMore = !isByQueue(filter) && filter.ref === undefined && totalOf(dead) > listedDead.length;
  const count = isByQueue(filter) ? totalOf(dead) - tooLate : letters.length;
  if ((filter.service ?? service) !== service || (count + tooLate === 0 && !mayHaveMore)) return [];

  const order = {
    ...wanted,
    service,
    database,
    discard,
    diedByMs: Math.max(0, ...dead.map(({ latestMs }) => latestMs)),
  };
  const failing = filter.ref === undefined ? letters.filter(({ state }) => state === 'failing') : [];
  const orders = [order, ...failing.map(({ ref, messageId }) => ({ ...order, ref, messageId }))];
  return [{ service, orders, letters, count, mayHaveMore, tooLate }];
}

function isByQueue({ key, messageId, ref }: Filter): boolean {
  return (key ?? messageId ?? ref) === undefined;
}

function isWanted(filter: Filter, letter: Partial<api.DeadLetter>): boolean {
  return (filter.service ?? letter.service) === letter.service && matches(filter, letter);
}

function orderFor(letter: Letter, { service, database }: LetterSource, orders: readonly StoredOrder[]) {
  return orders.find((each) => each.service === service && each.database === database && covers(each, letter));
}

function shownLetter(
  letter: Letter,
  { service, database }: StoredReport,
  orders: readonly StoredOrder[],
): api.DeadLetter {
  const order = orderFor(letter, { service, database }, orders);
  return { ...letter, service, place: placeOf(letter.state), ordered: order && (order.discard ? 'discard' : 'resend') };
}

function letterOfRecord(record: MessageRecord): api.DeadLetter {
  const { id: messageId, producer: service, queue: topic, businessKey, lastError = '', sendCount, dueMs } = record;
  const trouble = { error: lastError, failures: sendCount, sinceMs: dueMs, behind: 0 };
  return { place: 'log', state: 'dead', service, topic, messageId, businessKey, ...trouble };
}

function idsInInboxes(reports: readonly StoredReport[]): Set<string | undefined> {
  return new Set(
    reports.flatMap(({ letters }) => letters.filter(({ state }) => state === 'dead').map((each) => each.messageId)),
  );
}

function placeOf(state: Letter['state']): api.DeadLetter['place'] {
  return state === 'unsent' ? 'outbox' : 'inbox';
}

export function totalOf(counts: readonly { count: number }[]): number {
  return counts.reduce((sum, { count }) => sum + count, 0);
}

/** A service on several databases has several inboxes. */
function added(counts: readonly api.DeadLetterCount[]): api.DeadLetterCount[] {
  const sums = new Map<string, api.DeadLetterCount>();
  for (const { count, ...queue } of counts) {
    const name = JSON.stringify([queue.service, queue.topic, queue.place, queue.state]);
    sums.set(name, { ...queue, count: count + (sums.get(name)?.count ?? 0) });
  }
  return [...sums.values()].sort((a, b) => b.count - a.count);
}
