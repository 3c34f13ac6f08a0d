import type { TransactionSummary } from '../../model/rpc/index.js';
import { failuresOf, isStuck } from '../../model/transaction/model.js';
import { type StuckEvent, stuckEventOf } from '../common/events.js';
import type { SearchStore } from '../store/operator/port.js';
import { readEach } from './reading.js';
import { type OpenWork, openWorkOf } from './waits.js';

export interface CensusEntry {
  readonly version: number;
  readonly row: TransactionSummary;
  readonly work: readonly OpenWork[];
  readonly stuck?: StuckEvent;
}

export interface CensusReading {
  /** Newest first. */
  readonly entries: readonly CensusEntry[];
  /** There are more. */
  readonly capped: boolean;
}

/**
 * The transactions that have work to do, and what each waits for. The log has no index for that, which every write
 * would pay for. So each reading asks it only for versions, and reads the transactions that have changed since the last.
 */
export class Census {
  readonly #searches: SearchStore;
  #entries: readonly CensusEntry[] = [];

  constructor(searches: SearchStore) {
    this.#searches = searches;
  }

  async read(): Promise<CensusReading> {
    // A failing step is in no queue while it is being retried.
    const failing = this.#entries.filter(({ row, work }) => row.status === 'trying' && work.some(isFailing));
    const { versions, capped } = await this.#searches.versionsAtWork(failing.map(({ row }) => row.transactionId));
    const entries = this.#entries.filter(({ row, version }) => versions.get(row.transactionId) === version);
    for (const { row } of entries) versions.delete(row.transactionId);
    for await (const { transaction, version } of readEach(this.#searches, [...versions.keys()])) {
      const { id: transactionId, kind, service, key, status, createdMs, finishedMs } = transaction;
      if (finishedMs !== undefined) continue;
      const row = { transactionId, kind, service, key, status, stuck: isStuck(transaction), createdMs };
      entries.push({ version, row, work: openWorkOf(transaction), stuck: stuckEventOf(transaction) });
    }
    // Most are in order already, which makes this quick.
    this.#entries = entries.sort((a, b) => (a.row.transactionId < b.row.transactionId ? 1 : -1));
    return { entries, capped };
  }
}

function isFailing({ item }: OpenWork): boolean {
  return failuresOf(item) > 0;
}
