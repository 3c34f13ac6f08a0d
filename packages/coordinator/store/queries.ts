// The SQL that all databases share. Values are written as literals, so each statement takes one round trip.
import { TercetError } from '../../kit/errors.js';
import type { Status } from '../../model/rpc/index.js';
import type { SqlDialect } from '../../sql/dialect.js';
import type { DeltaRange } from './chains.js';
import type { Driver } from './driver.js';
import type { LogWrite, ScanOrder } from './port.js';
import { claimedKey, FINISHED, UNFINISHED, wholeMs } from './records.js';
import type { Columns } from './second-format.js';

export class Queries {
  readonly columns: Columns;
  readonly #dialect: SqlDialect;
  readonly #byStatus: string;
  readonly #notGhost: string;

  constructor({ dialect }: Driver, columns: Columns) {
    const { ghosts } = dialect;
    this.columns = columns;
    this.#dialect = dialect;
    this.#byStatus = `tercet_transaction ${dialect.useIndex('tercet_by_status')}`;
    this.#notGhost = ghosts ? unindexed(`NOT (${ghosts})`) : '1 = 1';
  }

  /** It names a table because a Galera node outside the quorum answers queries that name none. */
  now(): string {
    return `SELECT ${this.#dialect.logNowMs()} AS now_ms FROM tercet_meta WHERE id = 1`;
  }

  read(ids: readonly string[], stateMaxBytes?: number): string {
    const { state } = this.columns;
    const fetched =
      stateMaxBytes === undefined
        ? state
        : `CASE WHEN octet_length(${state}) <= ${count(stateMaxBytes)} THEN ${state} END`;
    return `SELECT id, version, ${fetched} AS state FROM tercet_transaction WHERE id IN (${this.#texts(ids)}) AND ${this.#notGhost}`;
  }

  readDeltas(ranges: readonly DeltaRange[]): string {
    return ranges
      .map(
        ({ id, fromVersion, toVersion }) =>
          `SELECT transaction_id AS id, version, body FROM tercet_delta
          WHERE transaction_id = ${this.#dialect.text(id)} AND version BETWEEN ${fromVersion} AND ${toVersion}`,
      )
      .join(' UNION ALL ');
  }

  findKeys(heldKeys: readonly Buffer[]): string {
    const keys = heldKeys.map((key) => this.#dialect.bytes(key)).join();
    return `SELECT id, held_key FROM tercet_transaction WHERE held_key IN (${keys})`;
  }

  releaseKey(taker: LogWrite): string {
    const holder = this.#dialect.text(taker.origin?.takesKeyFrom ?? '');
    const holdsKey = unindexed(`held_key = ${this.#dialect.bytes(claimedKey(taker) ?? Buffer.alloc(0))}`);
    return `UPDATE tercet_transaction SET held_key = NULL WHERE id = ${holder} AND ${holdsKey}`;
  }

  /** The row with no id carries the clock, and the one with an empty id the pauses' stamp. */
  findDue(kinds: readonly string[], limit: number, order: ScanOrder): string {
    const clock = this.#dialect.logNowMs();
    const due = this.#scan(UNFINISHED, `due_ms <= ${clock} AND kind IN (${this.#texts(kinds)})`, limit, order);
    return `SELECT id, due_ms FROM (${due}) AS due UNION ALL SELECT NULL, ${clock}
      UNION ALL SELECT '', SUM(${this.columns.stamp}) FROM tercet_pause`;
  }

  /** `place` is the queue's index in `queues`. */
  findQueued(queues: readonly { queue: string; limit: number }[], nowMs: number, order: ScanOrder): string {
    return unionOf(
      queues.map(
        ({ queue, limit }, place) =>
          `SELECT ${place} AS place, transaction_id FROM tercet_work ${this.#dialect.useIndex('tercet_by_queue')}
          WHERE queue = ${this.#dialect.text(queue)} AND due_ms <= ${wholeMs(Math.floor(nowMs))}
          ${firstByDueTime(limit, order)}`,
      ),
    );
  }

  findUnfinished(ids: readonly string[]): string {
    const unfinished = unindexed(`status IN (${this.#texts(UNFINISHED)})`);
    return `SELECT id FROM tercet_transaction WHERE id IN (${this.#texts(ids)}) AND ${unfinished}`;
  }

  findFinished(beforeMs: number, limit: number): string {
    return this.#scan(FINISHED, `due_ms < ${wholeMs(beforeMs)}`, limit, 'oldest');
  }

  deleteWork(ids: readonly string[]): string {
    return `${this.#dialect.deleteByKey('tercet_work')} WHERE transaction_id IN (${this.#texts(ids)})`;
  }

  deleteFinished(ids: readonly string[], beforeMs: number): string {
    return this.#deleteIf(ids, `status IN (${this.#texts(FINISHED)}) AND due_ms < ${wholeMs(beforeMs)}`);
  }

  findGhosts(ghosts: string, limit: number): string {
    return `SELECT id FROM ${this.#byStatus} WHERE ${ghosts} LIMIT ${count(limit)}`;
  }

  deleteGhosts(ghosts: string, ids: readonly string[]): string {
    return this.#deleteIf(ids, ghosts);
  }

  deleteProbe(id: string): string {
    return this.#deleteIf([id], '1 = 1');
  }

  #deleteIf(ids: readonly string[], condition: string): string {
    const start = this.#dialect.deleteByKey('tercet_transaction');
    return `${start} WHERE id IN (${this.#texts(ids)}) AND ${unindexed(condition)}`;
  }

  /** One range of the index for each status, so that no more than `limit` rows of each are read and sorted. */
  #scan(statuses: readonly Status[], condition: string, limit: number, order: ScanOrder): string {
    const first = firstByDueTime(limit, order);
    const ranges = statuses.map(
      (status) => `SELECT id, due_ms FROM ${this.#byStatus} WHERE status = '${status}' AND ${condition} ${first}`,
    );
    return `${unionOf(ranges)} ${first}`;
  }

  #texts(values: readonly string[]): string {
    return values.map((value) => this.#dialect.text(value)).join();
  }
}

/** The same condition, in a form for which no planner will choose an index over the primary key. */
export function unindexed(condition: string): string {
  return `CASE WHEN ${condition} THEN 1 ELSE 0 END = 1`;
}

export function unionOf(selects: readonly string[]): string {
  return selects.map((select, index) => `SELECT * FROM (${select}) AS part${index}`).join(' UNION ALL ');
}

function firstByDueTime(limit: number, order: ScanOrder): string {
  return `ORDER BY due_ms ${order === 'oldest' ? 'ASC' : 'DESC'} LIMIT ${count(limit)}`;
}

export function count(limit: number): number {
  if (!Number.isFinite(limit)) throw new TercetError('INVALID_ARGUMENT', 'A limit must be a finite number.');
  return Math.max(Math.floor(limit), 0);
}
