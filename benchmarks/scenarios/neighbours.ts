import { until } from '../../test/support/wait.js';
import type { BankSettings } from '../banks/bank.js';
import type { CrowdedSettings } from '../banks/crowded.js';
import { type Bench, progress } from '../bench.js';
import { AccountBooks } from '../books.js';
import { type Address, exchange, OK, post } from '../http.js';
import { nextTransfer } from '../load.js';
import { Processes } from '../processes.js';
import { quantile } from '../statistics.js';

const CELL = { workload: 'accounts', wait: 'settled' } as const;
const MESSAGES = 100_000;
/** A hung action has one confirm waiting for this many queued steps: by default more than an instance will hold. */
const STEPS_PER_HUNG = 20;
/** Long enough for runs that hang to be made to give way. */
const AT_FIRST_MAX_S = 6;

interface Neighbour {
  readonly name: string;
  readonly route: string;
  readonly count: number;
}

interface Served {
  readonly failed: number;
  readonly perSecond: number;
  readonly p50Ms: number;
  readonly p99Ms: number;
}

export interface Neighbourly {
  readonly engine: string;
  readonly neighbour: string;
  readonly callers: number;
  readonly alone: Served;
  /** The callers come to a pool that the neighbour has had to itself. These are their first seconds. */
  readonly atFirst: Served;
  readonly beside: Served;
  /** How many of its handlers the neighbour started while the callers were there. */
  readonly neighbourRuns: number;
}

/** Transfers are measured alone, and then beside background work in the paying bank. Each neighbour has new processes. */
export async function neighbours(bench: Bench): Promise<Neighbourly[]> {
  const { started, messages = MESSAGES, callers } = bench.options;
  const all: Neighbour[] = [
    { name: 'queued steps', route: '/steps', count: started },
    { name: 'hung confirms', route: '/hung', count: Math.ceil(started / STEPS_PER_HUNG) },
    { name: 'queued messages', route: '/messages', count: messages },
  ];
  const results: Neighbourly[] = [];
  for (const count of callers) for (const neighbour of all) results.push(await measureBeside(bench, neighbour, count));
  return results;
}

async function measureBeside({ store, options }: Bench, neighbour: Neighbour, callers: number): Promise<Neighbourly> {
  const { accounts, pool: poolSize, warmup, profile } = options;
  const seconds = options.seconds * options.repeats;
  const name = `${neighbour.count} ${neighbour.name}`;
  const processes = new Processes(`${store.engine}-${neighbour.route.slice(1)}`, profile);
  const [urlA, urlB] = [await store.createDatabase(), await store.createDatabase()];
  const books = await AccountBooks.open(urlA, urlB, accounts);
  try {
    const coordinator = await processes.startCoordinator(await store.createDatabase());
    const protocol = { kind: 'tercet', coordinator, groupConfirms: true } as const;
    const ofPayee: BankSettings = { service: 'bank-b', protocol, databaseUrl: urlB, poolSize };
    const payee = await processes.start('bankB', new URL('../banks/main.ts', import.meta.url), ofPayee);
    await post(payee, '/wake');
    const ofPayer: CrowdedSettings = { coordinator, databaseUrl: urlA, poolSize, payee };
    const payer = await processes.start('bankA', new URL('../banks/crowded.ts', import.meta.url), ofPayer);
    const serve = (forSeconds: number): Promise<Served> => transfer(payer, books, accounts, callers, forSeconds);

    await serve(warmup);
    const alone = await serve(seconds);
    progress(`alone: p99 ${alone.p99Ms.toFixed(1)} ms. Adding ${name}`);
    await post(payer, neighbour.route, neighbour.count);
    const runsBefore = Number(await post(payer, '/runs'));
    const atFirst = await serve(Math.min(2 * warmup, AT_FIRST_MAX_S));
    const beside = await serve(seconds);
    const neighbourRuns = Number(await post(payer, '/runs')) - runsBefore;
    progress(`beside ${name}: p99 ${beside.p99Ms.toFixed(1)} ms`);
    if (neighbourRuns + runsBefore >= neighbour.count && neighbour.route !== '/hung') {
      throw new Error(`The ${name} ran out before the end. Queue more, or measure for less long.`);
    }
    await until(() => books.isSettled(), 'the cancels of any transfers that failed');
    await books.check();
    return { engine: store.engine, neighbour: name, callers, alone, atFirst, beside, neighbourRuns };
  } catch (error) {
    throw processes.explain(error);
  } finally {
    await processes.close();
    await books.close();
  }
}

/** Unlike `runLoad`, it counts the transfers that fail, and goes on. */
async function transfer(
  payer: Address,
  books: AccountBooks,
  accounts: number,
  callers: number,
  seconds: number,
): Promise<Served> {
  const latenciesMs: number[] = [];
  const startMs = performance.now();
  let failed = 0;
  async function caller(): Promise<void> {
    do {
      const next = nextTransfer(CELL, accounts);
      const sentMs = performance.now();
      const { status } = await exchange(payer, '/transfer', next);
      latenciesMs.push(performance.now() - sentMs);
      if (status === OK) books.record(next);
      else failed++;
    } while (performance.now() < startMs + seconds * 1000);
  }
  await Promise.all(Array.from({ length: callers }, caller));
  const perSecond = ((latenciesMs.length - failed) / (performance.now() - startMs)) * 1000;
  return { failed, perSecond, p50Ms: quantile(latenciesMs, 0.5), p99Ms: quantile(latenciesMs, 0.99) };
}
