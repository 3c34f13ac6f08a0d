import { setTimeout as sleep } from 'node:timers/promises';
import { openKnex } from '../../test/support/servers/index.js';
import { until } from '../../test/support/wait.js';
import { type Bench, progress } from '../bench.js';
import { type Address, post } from '../http.js';
import { type Publish, SERVICE_PROGRAM, type ServiceSettings } from '../messaging/orders.js';
import { withRabbitmq } from '../messaging/relay-rig.js';
import type { Transport } from '../options.js';
import { Processes } from '../processes.js';
import { inTurn, median, quantile, type Spread, spreadOf } from '../statistics.js';

/** Long enough for the last message's work to end. It varies, so that the messages keep step with no poll. */
const PAUSE_MIN_MS = 30;
const PAUSE_MAX_MS = 60;

export interface Latency {
  readonly engine: string;
  readonly transport: Transport;
  readonly messages: number;
  /** Of each turn's p50. */
  readonly p50Ms: Spread;
  /** Of all turns together. */
  readonly p99Ms: number;
  readonly p50ToFirst: number;
}

/** From just before the publisher's commit to the first line of the subscriber, one message at a time. */
export function latency(bench: Bench): Promise<Latency[]> {
  const needsBroker = bench.options.transports.includes('rabbitmq');
  return needsBroker ? withRabbitmq((url) => measure(bench, url)) : measure(bench, undefined);
}

async function measure(bench: Bench, brokerUrl: string | undefined): Promise<Latency[]> {
  const { transports, warmup, seconds, repeats } = bench.options;
  const { engine } = bench.store;
  const results = transports.map((transport) => ({ pair: new Pair(bench, transport), turns: [] as number[][] }));
  try {
    for (const { pair } of results) {
      progress(`starting the services for ${pair.transport} on ${engine}`);
      await pair.start(brokerUrl);
      await pair.run(warmup, () => 0);
    }
    for (let repeat = 0; repeat < repeats; repeat++) {
      for (const { pair, turns } of inTurn(results, repeat)) {
        const timesMs = await pair.run(seconds, () => PAUSE_MIN_MS + Math.random() * (PAUSE_MAX_MS - PAUSE_MIN_MS));
        turns.push(timesMs);
        progress(`${engine} ${repeat + 1}/${repeats} ${pair.transport}: p50 ${median(timesMs).toFixed(1)} ms`);
      }
    }
  } finally {
    for (const { pair } of results) await pair.processes.close();
  }
  return results.map(({ pair, turns }) => ({
    engine,
    transport: pair.transport,
    messages: turns.flat().length,
    p50Ms: spreadOf(turns.map(median)),
    p99Ms: quantile(turns.flat(), 0.99),
    p50ToFirst: median(turns.map(median)) / median(results[0]?.turns.map(median) ?? []),
  }));
}

/** A publisher and a subscriber. */
class Pair {
  readonly processes: Processes;
  readonly #databaseUrls: string[] = [];
  #publisher!: Address;
  #subscriber!: Address;
  #sent = 0;

  constructor(
    private readonly bench: Bench,
    readonly transport: Transport,
  ) {
    this.processes = new Processes(`${bench.store.engine}-${transport}`, bench.options.profile);
  }

  async start(brokerUrl: string | undefined): Promise<void> {
    const { store, options } = this.bench;
    const route =
      this.transport === 'rabbitmq'
        ? { brokerUrl }
        : { coordinator: await this.processes.startCoordinator(await store.createDatabase()) };
    const start = async (service: string, subscribes: boolean): Promise<Address> => {
      const databaseUrl = await store.createDatabase();
      this.#databaseUrls.push(databaseUrl);
      const settings: ServiceSettings = { service, subscribes, databaseUrl, poolSize: options.pool, ...route };
      const address = await this.processes.start(service, SERVICE_PROGRAM, settings);
      await post(address, '/start');
      return address;
    };
    [this.#publisher, this.#subscriber] = await Promise.all([start('publisher', false), start('subscriber', true)]);
  }

  /** Gives each message's latency, once the databases have been checked. */
  async run(seconds: number, pauseMs: () => number): Promise<number[]> {
    const endMs = performance.now() + seconds * 1000;
    const timesMs: number[] = [];
    try {
      do timesMs.push(await until(() => this.#send(pauseMs()), 'a message to arrive'));
      while (performance.now() < endMs);
      for (const url of this.#databaseUrls) await checkEffects(url, this.#sent);
      return timesMs;
    } catch (error) {
      throw this.processes.explain(error);
    }
  }

  async #send(pauseMs: number): Promise<number> {
    const serial = this.#sent++;
    const publish: Publish = { serial, key: `order-${serial}` };
    const [arrivedMs, committedMs] = await Promise.all([
      post(this.#subscriber, '/arrival', serial),
      sleep(pauseMs).then(() => post(this.#publisher, '/publish', publish)),
    ]);
    return Number(arrivedMs) - Number(committedMs);
  }
}

async function checkEffects(url: string, count: number): Promise<void> {
  const db = openKnex(url);
  try {
    const serials = await until(async () => {
      const found = await db<{ serial: number }>('effect').orderBy('serial').pluck('serial');
      return found.length >= count && found;
    }, `${count} effects`);
    if (serials.length !== count || serials.some((serial, index) => serial !== index)) {
      throw new Error(`The ${count} messages did not have one effect each`);
    }
  } finally {
    await db.destroy();
  }
}
