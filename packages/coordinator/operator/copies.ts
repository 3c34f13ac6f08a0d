// The copies of stored messages that have been sent: where each stands, and taking back those that are still queued.
import type { SubscriberState } from '../../admin-api/contract.js';
import { batches } from '../../kit/batches.js';
import { MESSAGE_BATCH } from '../../model/message/batch-limit.js';
import { type MessageRecord, noteWithdrawn } from '../../model/message/record.js';
import type { MessageServer } from '../messages/message-server.js';

/** How far into a subscriber's queue a page looks, and how far a withdrawal does. */
const SHOWN_WITHIN = 10_000;
const WITHDRAWN_WITHIN = 200_000;

export async function subscribersOf(
  server: MessageServer,
  record: MessageRecord,
  nowMs: number,
): Promise<SubscriberState[]> {
  const { id, queue: topic, sentTo = [], handledBy = [], withdrawnFrom = [] } = record;
  const states = new Map<string, Omit<SubscriberState, 'service'>>();
  for (const { service, letters } of await server.stores.letters.reports()) {
    const letter = letters.find((each) => each.messageId === id && each.topic === topic);
    if (letter && letter.state !== 'unsent') states.set(service, { state: letter.state, error: letter.error });
  }
  // A report lags by seconds, and an acknowledgement is final.
  for (const service of handledBy) states.set(service, { state: 'handled' });
  for (const service of sentTo.filter((each) => !states.has(each))) {
    const { found } = await server.stores.queues.search({ service, topic, ids: [id] }, SHOWN_WITHIN, nowMs);
    states.set(service, {
      state: found.length > 0 ? 'queued' : withdrawnFrom.includes(service) ? 'withdrawn' : 'sent',
    });
  }
  return [...states]
    .map(([service, state]) => ({ service, ...state }))
    .sort((a, b) => (a.service < b.service ? -1 : 1));
}

/** Of messages that are no longer being sent. It says what it did, and who may act on them all the same. */
export async function withdraw(
  server: MessageServer,
  records: readonly MessageRecord[],
  nowMs: number,
): Promise<string> {
  const sent = records.filter(({ firstSentMs }) => firstSentMs !== undefined);
  if (sent.length === 0) return '';
  if (server.hasBroker) return 'Copies that the broker holds cannot be withdrawn, and may still be delivered.';

  const { queues } = server.stores;
  const subscribers = await queues.subscribers(sent.map(({ queue }) => queue));
  const owed = new Map<string, { service: string; topic: string; records: MessageRecord[] }>();
  for (const record of sent) {
    const { queue: topic, sentTo = subscribers.get(topic) ?? [], handledBy = [], withdrawnFrom = [] } = record;
    for (const service of sentTo.filter((each) => !handledBy.includes(each) && !withdrawnFrom.includes(each))) {
      const name = `${topic} ${service}`;
      if (!owed.get(name)?.records.push(record)) owed.set(name, { service, topic, records: [record] });
    }
  }

  const [emptied, mayHave] = [new Set<string>(), new Set<string>()];
  for (const { service, topic, records } of owed.values()) {
    const ids = records.map(({ id }) => id);
    const { found, isWhole, isLeased } = await queues.search({ service, topic, ids }, WITHDRAWN_WITHIN, nowMs);
    const receipts = found.map(({ receipt }) => receipt);
    for (const some of batches(receipts, MESSAGE_BATCH)) await queues.remove(service, some);
    if (found.length > 0) emptied.add(service);
    // Each send left one copy. With one missing, or a consumer at work, the subscriber may have had it.
    const isAllBack = ({ id, sendCount }: MessageRecord): boolean =>
      isWhole && !isLeased && found.filter((copy) => copy.id === id).length >= sendCount;
    const back = records.filter(isAllBack).map(({ id }) => id);
    if (back.length < records.length) mayHave.add(service);
    await server.records.updateEach(back, (record) => noteWithdrawn(record, [service]));
  }
  const names = (services: Set<string>): string => [...services].sort().join(', ');
  const sentences = [
    emptied.size > 0 && `The copies that were queued for ${names(emptied)} are withdrawn.`,
    mayHave.size > 0 &&
      `A copy may have reached ${names(mayHave)} already. That cannot be withdrawn, and may still be handled.`,
  ];
  return sentences.filter(Boolean).join(' ');
}
