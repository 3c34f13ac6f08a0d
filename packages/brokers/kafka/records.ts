// What can be decided about records and partitions without a broker.
import type { GroupPartitionsAssigner, KafkaRecord, RecordsBatch } from '@platformatic/kafka';
import type { IncomingMessage } from '../../core/messaging/transport.js';
import { attributesIn, headerText } from '../attributes.js';

const ATTRIBUTE_PREFIX = /^ce_/i;
const TRANSACTIONAL_BATCH = 1 << 4;
const CONTROL_BATCH = 1 << 5;

export interface FetchedPartition {
  readonly records?: readonly RecordsBatch[];
  readonly abortedTransactions: readonly { producerId: bigint; firstOffset: bigint }[];
}

/**
 * The records from `position` on, without those of aborted transactions. The library lets these through when a fetch
 * ends inside a transaction, or holds two of one producer.
 */
export function* committedRecords(fetched: FetchedPartition, position: bigint): Generator<[bigint, KafkaRecord]> {
  let ahead = fetched.abortedTransactions;
  const aborting = new Set<bigint>();
  for (const { firstOffset, lastOffsetDelta, producerId, attributes, records } of fetched.records ?? []) {
    const lastOffset = firstOffset + BigInt(lastOffsetDelta);
    for (const aborted of ahead) if (aborted.firstOffset <= lastOffset) aborting.add(aborted.producerId);
    ahead = ahead.filter((aborted) => aborted.firstOffset > lastOffset);
    if (attributes & CONTROL_BATCH) {
      aborting.delete(producerId);
    } else if (!(attributes & TRANSACTIONAL_BATCH && aborting.has(producerId))) {
      for (const record of records) {
        const offset = firstOffset + BigInt(record.offsetDelta);
        // A fetch starts with the whole batch that holds the position.
        if (offset >= position) yield [offset, record];
      }
    }
  }
}

export function incoming(topic: string, record: KafkaRecord): IncomingMessage {
  const headers = record.headers.map(([name, value]) => [headerText(name) ?? '', value] as const);
  return {
    topic,
    bytes: record.value ?? new Uint8Array(),
    contentType: headerText(headers.find(([name]) => name.toLowerCase() === 'content-type')?.[1]),
    key: headerText(record.key) || undefined,
    attributes: attributesIn(headers, ATTRIBUTE_PREFIX),
  };
}

/**
 * Deals each topic's partitions to the members that subscribe to it. The library's own assigner knows only the leader's
 * topics, which during a deployment are not everyone's.
 */
export const assignPartitions: GroupPartitionsAssigner = (_leader, members, _topics, metadata) => {
  const shares = Array.from(members, ([memberId, { topics = [] }]) => ({
    memberId,
    topics,
    assignments: new Map<string, { topic: string; partitions: number[] }>(),
  }));
  let turn = 0;
  for (const [topic, { partitionsCount }] of metadata.topics) {
    const subscribers = shares.filter(({ topics }) => topics.includes(topic));
    for (let partition = 0; partition < partitionsCount; partition++) {
      const assignments = subscribers[turn++ % subscribers.length]?.assignments;
      assignments?.set(topic, { topic, partitions: [...(assignments.get(topic)?.partitions ?? []), partition] });
    }
  }
  return shares;
};
