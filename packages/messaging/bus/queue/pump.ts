import { Activity } from '../../../kit/activity.js';
import { BackgroundJob } from '../../../kit/background-job.js';
import { firstBatch } from '../../../kit/batches.js';
import { messageOf } from '../../../kit/errors.js';
import { newIdentity } from '../../../model/ids.js';
import type { SqlRunner } from '../../../sql/runner.js';
import type { Leases } from './leases.js';
import {
  type Candidate,
  type LeftToOthers,
  type Locked,
  PAGE_ROWS,
  type PendingState,
  type QueueTable,
  type Scan,
  seqsOf,
} from './table.js';

/** Bounds the memory that one batch holds. */
export const BATCH_MAX_BYTES = 4 * 1024 * 1024;

/** After this many passes in a row that could lock nothing, the holder is taken to be frozen and is worked round. */
const BLOCKED_PASSES_MAX = 6;

/** Parking would contend with the batches in progress, whose end wakes the pump anyway. */
const PARKING_PAUSE_MS = 100;

export interface ClaimedBatch {
  readonly claim: string;
  readonly heads: readonly Locked[];
}

type Rooms = ReadonlyMap<string, number>;

export interface Consumer<Work> {
  /** If given, other topics are left to other instances. */
  readonly topics?: readonly string[];
  readonly leftToOthers?: LeftToOthers;
  /** Called once the parking of some rows has been committed. */
  afterParking?(): void;
  /** How many rows it would take now, in all or of each of its topics. */
  room(): number | Rooms;
  /** Runs in the transaction that claims the batch. */
  prepare(sql: SqlRunner, batch: ClaimedBatch): Promise<Work>;
  /** Works off the batch and ends its claims. If it rejects, they lapse. */
  consume(work: Work): Promise<void>;
}

interface Pass<Work> {
  readonly claimed?: { readonly batch: ClaimedBatch; readonly work: Work };
  readonly due: number;
  readonly followers: number;
  readonly moved: number;
  readonly nextInMs: number;
}

/** Claims the due rows of one state for a consumer, while earlier batches are still being worked on. */
export class Pump<Work> {
  readonly job: BackgroundJob;
  readonly batches = new Activity();
  #blockedPasses = 0;
  #metFollowers = false;
  /** The last page was full, so a backlog of one topic may hide the others. */
  #metBacklog = false;

  constructor(
    private readonly table: QueueTable,
    private readonly state: PendingState,
    private readonly leases: Leases,
    private readonly pollIntervalMs: number,
    private readonly consumer: Consumer<Work>,
  ) {
    this.job = new BackgroundJob(`claim ${state} rows of ${table.name}`, table.store.environment, () => this.#pass());
  }

  async #pass(): Promise<number> {
    const wanted = this.consumer.room();
    const rooms = typeof wanted === 'number' ? undefined : wanted;
    const room = typeof wanted === 'number' ? wanted : Math.min(Math.max(...wanted.values()), PAGE_ROWS);
    if (room === 0) return this.pollIntervalMs;
    const limit = this.#metFollowers || this.#blockedPasses > 0 ? PAGE_ROWS : room;
    const { claimed, due, followers, moved, nextInMs } = await this.table.store.run((sql) =>
      this.#claim(sql, room, rooms, limit),
    );
    if (claimed) void this.#consume(claimed.batch, claimed.work);
    if (moved > 0) this.consumer.afterParking?.();
    const heads = claimed?.batch.heads.length ?? 0;
    this.#metFollowers = followers > due / 2;
    this.#metBacklog = due >= limit;
    this.#blockedPasses = due > 0 && heads + moved === 0 ? this.#blockedPasses + 1 : 0;
    if (due < limit && heads + moved === due) return nextInMs;
    if (this.#metFollowers && this.batches.count > 0) return PARKING_PAUSE_MS;
    return this.#blockedPasses > 0 ? 2 ** Math.min(this.#blockedPasses, BLOCKED_PASSES_MAX) : 0;
  }

  async #claim(sql: SqlRunner, room: number, rooms: Rooms | undefined, limit: number): Promise<Pass<Work>> {
    const { table, state, consumer, pollIntervalMs } = this;
    const offset = Math.max(this.#blockedPasses - BLOCKED_PASSES_MAX, 0) * PAGE_ROWS;
    const { leftToOthers } = consumer;
    const page = await table.scan(sql, {
      state,
      ...this.#topicsToScan(rooms),
      leftToOthers,
      withinMs: pollIntervalMs,
      limit,
      offset,
    });
    const due = page.filter(({ dueInMs }) => dueInMs <= 0);
    const followers = due.filter(({ seq, head }) => seq !== head);
    const { parked, left } = await table.park(sql, followers);
    const putOff = this.#blockedPasses >= BLOCKED_PASSES_MAX ? left : [];
    await table.putOff(sql, putOff, pollIntervalMs);
    const found = {
      due: due.length,
      followers: followers.length,
      moved: parked + putOff.length,
      nextInMs: page[due.length]?.dueInMs ?? pollIntervalMs,
    };

    const dueHeads = due.filter(({ seq, head }) => seq === head);
    const allowed = rooms ? withinRooms(dueHeads, rooms) : dueHeads;
    const wanted = firstBatch(
      allowed,
      { maxCount: rooms ? PAGE_ROWS : room, maxBytes: BATCH_MAX_BYTES },
      ({ size }) => size,
    );
    const heads = await table.lockDue(sql, state, wanted);
    if (heads.length === 0) return found;
    const batch = { claim: newIdentity(table.store.environment.random), heads };
    await table.claim(sql, heads, batch.claim, this.leases.leaseMs);
    return { ...found, claimed: { batch, work: await consumer.prepare(sql, batch) } };
  }

  /** One scan of all the rows is the cheapest, for as long as no topic's rows can be in the way of another's. */
  #topicsToScan(rooms: Rooms | undefined): Pick<Scan, 'topics' | 'apart'> {
    const open = [...(rooms ?? [])].filter(([, room]) => room > 0).map(([topic]) => topic);
    const isCrowded = rooms !== undefined && rooms.size > 1 && (this.#metBacklog || open.length < rooms.size);
    return isCrowded ? { topics: open, apart: true } : { topics: this.consumer.topics };
  }

  async #consume({ claim, heads }: ClaimedBatch, work: Work): Promise<void> {
    this.batches.enter();
    this.leases.hold(claim, seqsOf(heads));
    try {
      await this.consumer.consume(work);
    } catch (error) {
      const fields = { table: this.table.name, error: messageOf(error) };
      this.table.store.environment.logger.error(fields, 'a batch of messages failed, and will be claimed again');
    } finally {
      this.leases.drop(claim);
      this.batches.leave();
      this.job.runWithin(0);
    }
  }
}

/** A topic that has no entry is not limited. */
function withinRooms(candidates: readonly Candidate[], rooms: Rooms): Candidate[] {
  const left = new Map(rooms);
  return candidates.filter(({ topic }) => {
    const room = left.get(topic) ?? Infinity;
    left.set(topic, room - 1);
    return room > 0;
  });
}
