import type { ClusterMetadata, Consumer, fetchV17, GroupAssignment } from '@platformatic/kafka';
import type { IncomingMessage } from '../../core/messaging/transport.js';
import { POLL_MS } from '../delivery.js';
import { type Cluster, errorHas, vital } from './cluster.js';
import { committedRecords, incoming } from './records.js';

/** Bounds what is held from each broker. A larger batch of records still comes, alone. */
const FETCH_MAX_BYTES = 2 * 1024 * 1024;
const PARTITION_MAX_BYTES = 256 * 1024;
const UNKNOWN_EPOCH = -1;
const OFFSET_OUT_OF_RANGE = 1;

export interface Partition {
  readonly topic: string;
  /** Kafka's name for the topic. */
  readonly name: string;
  readonly topicId: string;
  readonly index: number;
  readonly leader: number;
  /** The next offset to fetch. */
  position: bigint;
}

export interface HeldRecord {
  readonly partition: Partition;
  readonly offset: bigint;
  readonly message: IncomingMessage;
}

export interface Reading {
  readonly cluster: Cluster;
  readonly life: AbortController;
  /** Has connections of its own, since a broker answers nothing else on one while a fetch waits there. */
  readonly fetcher: Consumer;
  /** The topics, by Kafka's names. */
  readonly topics: ReadonlyMap<string, string>;
}

/** Reads the partitions of one assignment, each in order, with one fetch at a time for each broker. */
export class PartitionReader {
  readonly #reading: Reading;
  readonly #byLeader = new Map<number, Partition[]>();
  readonly #fetches = new Map<number, Promise<[leader: number, response: fetchV17.FetchResponse]>>();

  /** Starts from the committed offsets, and without one from the oldest record. */
  static async open(reading: Reading, member: Consumer, assigned: GroupAssignment[]): Promise<PartitionReader> {
    const reader = new PartitionReader(reading);
    if (assigned.length === 0) return reader;
    const names = assigned.map(({ topic }) => topic);
    const metadata = await reading.fetcher.metadata({ topics: names, forceUpdate: true });
    const [committed, oldest] = await Promise.all([
      member.listCommittedOffsets({ topics: assigned }),
      reader.#oldestOffsets(names),
    ]);
    for (const { topic: name, partitions } of assigned) {
      for (const index of partitions) {
        const offset = committed.get(name)?.[index] ?? -1n;
        reader.#add(metadata, name, index, offset >= 0n ? offset : (oldest.get(name)?.[index] ?? 0n));
      }
    }
    return reader;
  }

  private constructor(reading: Reading) {
    this.#reading = reading;
  }

  get idle(): boolean {
    return this.#byLeader.size === 0;
  }

  /** The records of the first broker to answer, which may be none. */
  async read(): Promise<HeldRecord[]> {
    for (const [leader, partitions] of this.#byLeader) {
      if (!this.#fetches.has(leader)) this.#fetches.set(leader, this.#fetch(leader, partitions));
    }
    const [leader, response] = await Promise.race(this.#fetches.values());
    this.#fetches.delete(leader);
    const held: HeldRecord[] = [];
    for (const partition of this.#byLeader.get(leader) ?? []) {
      const fetched = response.responses
        .find(({ topicId }) => topicId === partition.topicId)
        ?.partitions.find(({ partitionIndex }) => partitionIndex === partition.index);
      if (fetched?.errorCode === OFFSET_OUT_OF_RANGE) await this.#restartFromOldest(partition);
      const last = fetched?.records?.at(-1);
      if (!fetched || !last) continue;
      for (const [offset, record] of committedRecords(fetched, partition.position)) {
        held.push({ partition, offset, message: incoming(partition.topic, record) });
      }
      partition.position = last.firstOffset + BigInt(last.lastOffsetDelta) + 1n;
    }
    return held;
  }

  #add(metadata: ClusterMetadata, name: string, index: number, position: bigint): void {
    const [topic, known] = [this.#reading.topics.get(name), metadata.topics.get(name)];
    const leader = known?.partitions[index]?.leader;
    if (topic === undefined || !known || leader === undefined) throw new Error(`${name} has no partition ${index}`);
    const partitions = this.#byLeader.get(leader) ?? [];
    this.#byLeader.set(leader, partitions);
    partitions.push({ topic, name, topicId: known.id, index, leader, position });
  }

  #fetch(leader: number, partitions: Partition[]): Promise<[number, fetchV17.FetchResponse]> {
    const { cluster, life, fetcher } = this.#reading;
    // The broker fills its answer in this order, so each partition takes a turn at the front.
    partitions.push(...partitions.splice(0, 1));
    const topics = Array.from(new Set(partitions.map(({ topicId }) => topicId)), (topicId) => ({
      topicId,
      partitions: partitions.filter((partition) => partition.topicId === topicId).map(requestFor),
    }));
    const request = fetcher
      .fetch({ node: leader, topics, maxWaitTime: POLL_MS, maxBytes: FETCH_MAX_BYTES })
      .catch(keepOutOfRange);
    return vital(cluster, life, request, POLL_MS).then((response) => [leader, response]);
  }

  async #restartFromOldest(partition: Partition): Promise<void> {
    const { cluster, life } = this.#reading;
    const { topic, name, index, position } = partition;
    partition.position = (await vital(cluster, life, this.#oldestOffsets([name]))).get(name)?.[index] ?? 0n;
    cluster.logger.error(
      { topic, partition: index, wanted: String(position), oldest: String(partition.position) },
      'Kafka no longer holds the next message of a partition, so reading goes on from the oldest that it has',
    );
  }

  #oldestOffsets(topics: string[]): Promise<Map<string, bigint[]>> {
    const { cluster, fetcher } = this.#reading;
    return fetcher.listOffsets({ topics, timestamp: cluster.library.ListOffsetTimestamps.EARLIEST });
  }
}

function requestFor({ index, position }: Partition): fetchV17.FetchRequestPartition {
  return {
    partition: index,
    fetchOffset: position,
    partitionMaxBytes: PARTITION_MAX_BYTES,
    currentLeaderEpoch: UNKNOWN_EPOCH,
    lastFetchedEpoch: UNKNOWN_EPOCH,
  };
}

/** The library throws the whole answer if one partition's offset is gone. */
function keepOutOfRange(error: unknown): fetchV17.FetchResponse {
  const { response } = error as { response?: fetchV17.FetchResponse };
  if (response && errorHas(error, 'apiCode', OFFSET_OUT_OF_RANGE)) return response;
  throw error;
}
