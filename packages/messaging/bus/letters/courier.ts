import { hash } from 'node:crypto';
import { BackgroundJob } from '../../../kit/background-job.js';
import { firstBatch } from '../../../kit/batches.js';
import { hasCode, messageOf } from '../../../kit/errors.js';
import { decodeEvent } from '../../../model/message/event.js';
import {
  bulkOfLetter,
  covers,
  type Letter,
  type LetterOrder,
  type LetterReport,
  LETTERS_LISTED,
  REPORT_LIMIT,
} from '../../../model/message/letters.js';
import type { Service } from '../../../service/extension.js';
import { ask } from '../../ask.js';
import { repair } from '../inbox/dead.js';
import { decodeStored } from '../inbox/stored.js';
import type { InboxTable } from '../inbox/table.js';
import type { OutboxTable } from '../outbox/table.js';
import { LetterReader } from './reader.js';

const POLLS_PER_REPORT = 4;
/** Reading the tables takes at most about this share of the time. */
const READING_SHARE = 1 / 20;
/** With nothing to report it still asks this often, in case an instance that has died reported something since. */
const QUIET_MS = 60_000;

export interface CourierPorts {
  readonly service: Pick<Service<unknown>, 'name' | 'link' | 'environment'>;
  /** The identity of the database that has the tables. */
  readonly database: string;
  readonly inbox: InboxTable;
  readonly outbox: OutboxTable;
  readonly pollIntervalMs: number;
  repaired(): void;
}

/** Tells the coordinator which messages are dead, failing or unsent here, and carries out its operators' orders. */
export class LetterCourier {
  readonly #job: BackgroundJob;
  readonly #readers: readonly [dead: LetterReader, failing: LetterReader, unsent: LetterReader];
  /** Of the report that the log was last known to hold. */
  #storedDigest: string | undefined;
  #doneOrders: readonly string[] = [];
  #quietUntilMs = -Infinity;
  #stopped = false;

  constructor(private readonly ports: CourierPorts) {
    const { service, inbox, outbox } = ports;
    this.#job = new BackgroundJob('report dead letters', service.environment, () => this.#pass());
    this.#readers = [
      new LetterReader('dead', inbox, decodeStored),
      new LetterReader('failing', inbox, decodeStored),
      new LetterReader('unsent', outbox, ({ event }) => decodeEvent({ topic: '', bytes: event as Uint8Array })),
    ];
  }

  start(): void {
    if (this.ports.service.link.hasCoordinator) this.#job.start(this.ports.pollIntervalMs);
  }

  /** It does not wait, since a coordinator that is away would hold up the bus's stop. */
  stop(): void {
    this.#stopped = true;
    void this.#job.stop();
  }

  async #pass(): Promise<number> {
    const { service, pollIntervalMs } = this.ports;
    const { clock } = service.environment;
    const intervalMs = POLLS_PER_REPORT * pollIntervalMs;
    if (!service.link.isConnected) return intervalMs;
    try {
      const startMs = clock.monotonicMs();
      const report = await this.#read();
      const readingMs = clock.monotonicMs() - startMs;
      const hasMore = await this.#exchange(report);
      return hasMore ? 0 : Math.max(intervalMs, Math.min(readingMs / READING_SHARE, QUIET_MS));
    } catch (error) {
      // An outage is logged by those who need the coordinator or the database for more than this.
      if (this.#stopped || hasCode(error, 'UNAVAILABLE')) return intervalMs;
      throw error;
    }
  }

  async #read(): Promise<LetterReport> {
    const [letters, counts] = [[] as Letter[], [] as LetterReport['counts'][number][]];
    for (const reader of this.#readers) {
      const counted = await reader.count();
      counts.push(...counted);
      if (counted.length > 0) letters.push(...(await reader.list({ limit: LETTERS_LISTED[reader.state] })).items);
    }
    return { letters: firstBatch(letters, REPORT_LIMIT, bulkOfLetter), counts: firstBatch(counts, REPORT_LIMIT) };
  }

  /** Says whether there is something to tell at once. */
  async #exchange(report: LetterReport): Promise<boolean> {
    const { service, database } = this.ports;
    const { clock, logger } = service.environment;
    const digest = hash('sha256', JSON.stringify(report), 'base64url').slice(0, 32);
    const isStored = digest === this.#storedDigest;
    const isQuiet = isStored && report.counts.length + this.#doneOrders.length === 0;
    if (this.#stopped || (isQuiet && clock.monotonicMs() < this.#quietUntilMs)) return false;
    this.#quietUntilMs = clock.monotonicMs() + QUIET_MS;
    this.#storedDigest = undefined;
    const call = {
      op: 'reportLetters',
      service: service.name,
      database,
      digest,
      doneOrders: this.#doneOrders,
    } as const;
    const reply = await ask(service.link, isStored ? call : { ...call, report }).catch((error: unknown) => {
      // The coordinator or its log is of an earlier release.
      if (!hasCode(error, 'INVALID_ARGUMENT')) throw error;
      if (!isStored && report.counts.length > 0)
        logger.warn({ error: messageOf(error) }, 'operators cannot be shown the dead letters');
      return { isStored: true, orders: [] };
    });
    if (reply.isStored) this.#storedDigest = digest;
    this.#doneOrders = [];
    for (const order of reply.orders) {
      await this.#carryOut(order);
      this.#doneOrders = [...this.#doneOrders, order.orderId];
    }
    return !reply.isStored || reply.orders.length > 0;
  }

  async #carryOut(order: LetterOrder): Promise<void> {
    const { inbox, service } = this.ports;
    const [dead, failing] = this.#readers;
    const action = order.discard ? 'discard' : 'resend';
    let count = 0;
    for (const reader of order.ref === undefined ? [dead] : [dead, failing]) {
      let after: string | undefined;
      do {
        const page = await reader.list({ topic: order.topic, after, limit: LETTERS_LISTED.dead });
        for (const { ref } of page.items.filter((letter) => covers(order, letter))) {
          if (this.#stopped) return;
          count += await repair(inbox, ref, action).then(() => 1, unlessRefused);
          this.ports.repaired();
        }
        after = page.next;
      } while (after !== undefined);
    }
    service.environment.logger.warn({ action, topic: order.topic, count }, "an operator's order was carried out");
  }
}

/** Another instance was first, or no subscriber can have it. */
function unlessRefused(error: unknown): 0 {
  if (hasCode(error, 'NOT_FOUND') || hasCode(error, 'INVALID_ARGUMENT')) return 0;
  throw error;
}
