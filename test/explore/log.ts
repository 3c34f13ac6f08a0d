import type { LogRecord } from '../../packages/coordinator/store/port.js';
import { fromRecord } from '../../packages/coordinator/transactions/records.js';
import { KINDS, type Transaction } from '../../packages/model/transaction/model.js';
import { MemoryLog } from '../support/memory-log.js';
import type { Program } from './machine.js';
import { LOG_ID, type LogCall, type LogReply, TICK_MS } from './messages.js';
import { StillClock } from './still-clock.js';
import { type Unique, unique } from './values.js';

const SCAN_MAX = 100;

/** What a coordinator's recovery and claimer would find, given the queues of its streams. */
export interface Scan {
  readonly kind: 'scan';
  readonly queues: Unique<{ readonly names: readonly string[] }>;
}

export interface LogView {
  readonly records: readonly LogRecord[];
  readonly keyHolders: readonly (string | undefined)[];
  readonly transactions: readonly Transaction[];
}

/** The log, as the tests keep it in memory. */
export class LogProgram implements Program<LogCall | Scan, LogReply, LogView> {
  readonly #clock = new StillClock();
  readonly #log = new MemoryLog(this.#clock, LOG_ID);
  #view: LogView = { records: [], keyHolders: [], transactions: [] };

  async take(input: Unique<LogCall | Scan>, tick: number): Promise<Unique<LogReply>[]> {
    this.#clock.nowMs = tick * TICK_MS;
    return [unique({ kind: 'logReply', to: input as Unique<LogCall>, value: await this.#run(input) })];
  }

  view(): LogView {
    return this.#view;
  }

  async #run(call: LogCall | Scan): Promise<LogReply['value']> {
    switch (call.kind) {
      case 'read':
        return this.#log.read(call.ids);
      case 'findKeys':
        return this.#log.findKeys(call.keys);
      case 'write': {
        const written = [...(await this.#log.write(call.writes))];
        if (written.length > 0) this.#view = await this.#look();
        return written;
      }
      case 'scan': {
        const { nowMs, ids } = await this.#log.findDue(KINDS, SCAN_MAX, 'oldest');
        const queues = call.queues.names.map((queue) => ({ queue, limit: SCAN_MAX }));
        const queued = await this.#log.findQueued(queues, nowMs, 'oldest');
        return [...new Set([...ids, ...queued.map(({ transactionId }) => transactionId)])].sort();
      }
    }
  }

  async #look(): Promise<LogView> {
    const summaries = await this.#log.list({ limit: Infinity });
    const records = await this.#log.read(summaries.map(({ transactionId }) => transactionId));
    const keys = summaries.flatMap(({ service, key }) => (key === undefined ? [] : [{ service, key }]));
    const transactions = records.map((record) => fromRecord(record).transaction);
    return { records, keyHolders: await this.#log.findKeys(keys), transactions };
  }
}
