import { sleep } from '../../../kit/environment.js';
import type { TransportConnection } from '../../../model/message/transport.js';
import type { Consumer } from '../queue/pump.js';
import { Queue } from '../queue/queue.js';
import { PAGE_ROWS, type PendingState } from '../queue/table.js';
import type { BusSettings } from '../settings.js';
import { type Outgoing, readRuns, type SendRun } from './runs.js';
import { describeRefusal, settle } from './settle.js';
import { skipUnsubscribed } from './skipping.js';
import type { OutboxTable } from './table.js';

/** One batch can be claimed while another is sent and a third is settled. */
const BATCHES_MAX = 3;

/** Retries that all fail again are paced, so that a backlog with nowhere to go does not keep the database busy. */
const FRUITLESS_PAUSE_MS_PER_ROW = 2;

const WARNING_INTERVAL_MS = 60_000;

const DAMAGED = 'Its row in tercet_outbox is damaged. Restore the row, or remove it with bus.giveUp().';

interface Work {
  readonly claim: string;
  readonly runs: readonly SendRun[];
}

/** Sends what the outbox holds. No database transaction is open during a send. */
export class Relay {
  readonly queue: Queue<Work>;
  /** Once set, no run goes past its first message. */
  stopping = false;
  readonly #warnedTopics = new Set<string | undefined>();
  #warnAgainAtMs = -Infinity;
  /** Until it has met a skippable head, parking wakes nothing, and the poll finds the heads that other instances put off. */
  #metSkippable = false;

  constructor(
    private readonly table: OutboxTable,
    private readonly settings: BusSettings,
    private readonly connection: TransportConnection,
  ) {
    this.queue = new Queue(table, settings, (state) => this.#consumer(state));
  }

  #consumer(state: PendingState): Consumer<Work> {
    let batches = 0;
    return {
      afterParking: () => {
        if (state === 'new' && this.#metSkippable) this.queue.wake('retry');
      },
      room: () => (batches < BATCHES_MAX ? PAGE_ROWS : 0),
      prepare: async (sql, batch) => ({ claim: batch.claim, runs: await readRuns(this.table, sql, batch) }),
      consume: async (work) => {
        batches++;
        try {
          await this.#relay(work, state);
        } finally {
          batches--;
        }
      },
    };
  }

  async #relay({ claim, runs }: Work, state: PendingState): Promise<void> {
    const { table, settings } = this;
    await this.#send(runs);
    if (!this.stopping) await skipUnsubscribed(table, settings, runs, (wave) => this.#offer(wave));
    this.#metSkippable ||= runs.some(({ skippable }) => skippable);
    await table.store.run((sql) => settle(table, sql, settings, claim, runs));
    if (state === 'retry') this.queue.wake('new');
    else if (runs.some(({ rows, sent }) => sent === 0 || rows[0]?.receipts)) this.queue.wake('retry');
    this.#warnOfRefusals(runs);
    if (state === 'retry' && !this.stopping && runs.every(({ sent, sentInstead }) => sent === 0 && !sentInstead)) {
      await sleep(table.store.environment.clock, runs.length * FRUITLESS_PAUSE_MS_PER_ROW);
    }
  }

  /** In waves, each of which holds the next message of every run, and no key twice. */
  async #send(runs: readonly SendRun[]): Promise<void> {
    const goesOn = ({ rows, sent, refusal }: SendRun): boolean =>
      !refusal && sent < rows.length && (sent === 0 || !this.stopping);
    for (let open = runs.filter(goesOn); open.length > 0; open = open.filter(goesOn)) {
      const keys = new Set<string>();
      // Delayed and resent messages have no ordering key, so two runs can have one key.
      const wave = open.filter(({ rows }) => {
        const key = rows[0]?.message.key;
        return key === undefined || (!keys.has(key) && keys.add(key));
      });
      const refusals = await this.#offer(wave.map(({ rows, sent }) => rows[sent]!));
      for (const [index, run] of wave.entries()) {
        run.refusal = refusals[index];
        if (!run.refusal) run.sent++;
      }
    }
  }

  async #offer(wave: readonly Outgoing[]): Promise<SendRun['refusal'][]> {
    const whole = wave.filter(({ damaged }) => !damaged).map(({ message }) => message);
    const results = whole.length > 0 ? await this.connection.send(whole) : [];
    let next = 0;
    return wave.map(({ damaged }) => {
      if (damaged) return { kind: 'failed', error: new Error(DAMAGED) };
      const result = results[next++] ?? { kind: 'failed', error: new Error('The transport gave no result.') };
      return result.kind === 'sent' ? undefined : result;
    });
  }

  #warnOfRefusals(runs: readonly SendRun[]): void {
    const { clock, logger } = this.table.store.environment;
    if (clock.monotonicMs() >= this.#warnAgainAtMs) this.#warnedTopics.clear();
    for (const { refusal, rows, sent } of runs) {
      const message = rows[sent]?.message;
      if (!refusal || this.#warnedTopics.has(message?.topic)) continue;
      if (this.#warnedTopics.size === 0) this.#warnAgainAtMs = clock.monotonicMs() + WARNING_INTERVAL_MS;
      this.#warnedTopics.add(message?.topic);
      const fields = { topic: message?.topic, messageId: message?.id, reason: describeRefusal(refusal) };
      logger.warn(fields, 'messages could not be sent, and wait in the outbox');
    }
  }
}
