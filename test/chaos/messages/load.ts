import { checkEachNode } from '../audit.js';
import { Callers, type Turn } from '../callers.js';
import type { Cluster, Instance } from '../cluster.js';
import { countOf, using } from '../database.js';
import type { Findings, Load, LoadOptions, Total, WaitUntil } from '../workload.js';
import { check, type Evidence, type Transaction } from './checker.js';
import { Gauge } from './gauge.js';
import { CONSUMERS, type Order } from './order.js';
import { drawOrder, KIOSK } from './orders.js';
import { readEffects, readHistory, readLeftInBus, readLeftInLog, readSent } from './tables.js';

/** Producers rest while consumers are this far behind, or the faults would all be over before most were handled. */
const BACKLOG_MAX = 1_500;
/** More would only wait for a producer's pool. */
const CALLERS_MAX = 8;

/** Each database's URL on each node. */
export interface Databases {
  producers: string[];
  consumers: string[][];
}

export class MessageLoad implements Load {
  readonly #transactions: (Transaction & Order & { service: string })[] = [];
  readonly #callers = new Callers();
  readonly errors = this.#callers.errors;
  readonly #committed: Gauge;
  readonly #unrelayed: Gauge;
  readonly #handled: Gauge[];

  constructor(
    private readonly cluster: Cluster,
    private readonly options: LoadOptions,
    private readonly databases: Databases,
    producers: Instance[],
  ) {
    const {
      producers: [url = ''],
      consumers,
    } = databases;
    this.#committed = new Gauge(url, (db) => db('sent'));
    this.#unrelayed = new Gauge(url, (db) => db('tercet_outbox').where({ service: KIOSK, state: 'new' }));
    this.#handled = consumers.map((urls) => new Gauge(urls[0]!, (db) => db('effect')));
    const callers = Math.min(options.callersPerInstance, CALLERS_MAX);
    this.#callers.start(producers, callers, (instance) => this.#publish(instance));
  }

  get completed(): number {
    return Math.min(...this.#handled.map(({ value }) => value));
  }

  relaysHaveWork(): boolean {
    return this.#unrelayed.value > 0;
  }

  consumerHasWork(consumer: number): boolean {
    return this.#handled[consumer]!.value < this.#committed.value;
  }

  async stop(): Promise<void> {
    await this.#callers.stop();
    await Promise.all([this.#committed, this.#unrelayed, ...this.#handled].map((gauge) => gauge.stop()));
  }

  async audit(waitUntil: WaitUntil): Promise<Findings> {
    const { producers, consumers } = this.databases;
    const count = (urls: string[], table: string): Promise<number> => using(urls[0]!, (db) => countOf(db(table)));
    const committed = await count(producers, 'sent');
    for (const urls of consumers) await waitUntil(async () => (await count(urls, 'effect')) >= committed);
    // A late duplicate can make work again, so the reading that found none is the one that counts.
    const leftovers: string[][] = [];
    for (const node of producers.keys()) {
      await waitUntil(async () => (leftovers[node] = await this.#readLeftovers(node)).length === 0);
    }
    let totals: Total[] = [];
    const violations = await checkEachNode(this.cluster, async (node) => {
      const evidence = await this.#readEvidence(node, leftovers[node]!);
      totals = [this.#totalOf(evidence)];
      return check(evidence);
    });
    return { totals, violations };
  }

  async #publish(instance: Instance): Promise<Turn> {
    if (this.#committed.value - this.completed > BACKLOG_MAX) return { right: false };
    const { service } = instance;
    const order = drawOrder(this.options.random, service, this.#transactions.length);
    const transaction: Transaction = { notes: order.notes, askedMs: Date.now(), answer: 'unknown' };
    this.#transactions.push(Object.assign(transaction, order, { service }));
    const rightAnswer = order.rollsBack ? 'failed' : 'committed';
    const [answer] = await this.#callers.ask(instance, '/publish', order, rightAnswer);
    transaction.answer = answer as Transaction['answer'];
    return { right: answer === rightAnswer };
  }

  async #readLeftovers(node: number): Promise<string[]> {
    const { producers, consumers } = this.databases;
    const inBuses = [producers, ...consumers].map((urls) => using(urls[node]!, readLeftInBus));
    return (await Promise.all([...inBuses, using(this.cluster.logUrls[node]!, readLeftInLog)])).flat();
  }

  async #readEvidence(node: number, leftovers: string[]): Promise<Evidence> {
    const { producers, consumers } = this.databases;
    const effects: Evidence['effects'] = {};
    for (const [index, urls] of consumers.entries()) effects[CONSUMERS[index]!] = await using(urls[node]!, readEffects);
    const { broker } = this.cluster;
    return {
      transactions: this.#transactions,
      sent: await using(producers[node]!, readSent),
      history: await using(producers[node]!, readHistory),
      orderedAcrossTopics: !broker || broker.name === 'rabbitmq',
      effects,
      leftovers,
    };
  }

  #totalOf({ sent, effects, history }: Evidence): Total {
    const numbers = new Set(sent.map(({ number }) => number));
    const all = this.#transactions.flatMap(({ notes, ...rest }) => notes.map((note) => ({ ...rest, ...note })));
    const committed = all.filter(({ number }) => numbers.has(number));
    const handled = Object.values(effects).flat();
    const parts: Total['parts'] = [
      ["had a place in their key's order", sent.filter(({ turn }) => turn !== null).length],
      ['were sent by a separate relay', committed.filter(({ service }) => service === KIOSK).length],
      ['were delayed', committed.filter(({ delayMs }) => delayMs).length],
      ['had receipts', history.length],
      ['went through the message service', committed.filter(({ viaService }) => viaService).length],
      ['were committed with an unknown outcome', committed.filter(({ answer }) => answer === 'unknown').length],
      ['others were rolled back on purpose', all.filter(({ rollsBack }) => rollsBack).length],
      ['effects were made by the consumers', handled.length],
      ['of those came after a failed run', handled.filter(({ attempt }) => attempt > 1).length],
    ];
    return { name: 'Messages committed', count: sent.length, parts };
  }
}
