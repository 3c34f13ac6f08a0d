import { get } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Bench, progress } from '../bench.js';
import { withLog } from '../copies.js';
import { runLoad } from '../load.js';
import { fillAsLived } from '../lived-in-log.js';
import type { Rig } from '../rig.js';
import { type Spread, spreadOf } from '../statistics.js';
import { cellsOf } from './compare.js';
import { OVERVIEW, type Screens, screensOf } from './screens.js';

/** So short that, within a run, transactions are purged as fast as they finish. */
const RETENTION = '1s';
/** Three times as often as is usual. */
const SCRAPE_INTERVAL_MS = 5_000;
/** As the console has it. */
const REFRESH_MS = 2_000;
/** Someone who is in a hurry. */
const NEXT_SCREEN_MS = 1_000;
/** A coordinator keeps what it reads for these for a little less than this. */
const CACHE_MS = 1_100;
const CACHED = /overview|services|causes|dead-letters|waitingOn/;
const ROUNDS_MIN = 3;

export interface Operated {
  readonly engine: string;
  readonly finished: number;
  readonly queries: { readonly name: string; readonly ms: Spread }[];
  /** `kept` is how many of the transfers that ran the operated log still held, which shows that it was purging. */
  readonly costs: { cell: string; plain: Spread; operated: Spread; ran: number; kept: number; answered: number }[];
}

/** Two logs are filled alike. One's coordinator is scraped, purges and serves two consoles; the other's does none of that. */
export async function consoleQueries(bench: Bench): Promise<Operated[]> {
  const { options, store } = bench;
  const cells = cellsOf(options).filter(({ workload }) => workload === options.workloads[0]);
  const plan = { contender: 'tercet', empty: options.workloads[0] === 'empty' } as const;
  const variables = { TERCET_ADMIN: '127.0.0.1:0', TERCET_RETENTION: RETENTION };
  const rigs = await bench.rigs([
    { name: 'plain', ...plan },
    { name: 'operated', ...plan, variables },
  ]);
  const [plain, operated] = rigs as [Rig, Rig];
  await plain.wake();
  await runLoad(
    plain,
    { workload: plan.empty ? 'empty' : 'accounts', callers: 64, wait: 'settled' },
    0,
    options.accounts,
  );
  await plain.rest();
  for (const rig of [operated, plain]) await fillAsLived(rig, plain.logUrl, options.finished);
  const filledMs = Date.now();

  const admin = `http://${await operated.adminAddress()}`;
  await operated.wake();
  const api = `${admin}/api/v1`;
  const screens = await screensOf((path) => read(api + path));
  const queries = await timeScreens(api, screens, Math.max(options.repeats, ROUNDS_MIN));
  await operated.rest();

  const costs: Operated['costs'] = [];
  for (const cell of cells) {
    const stop = new AbortController();
    const urlsOf = (paths: readonly string[]): string[] => paths.map((path) => api + path);
    const asked = Promise.all([
      keepAsking([[`${admin}/metrics`]], SCRAPE_INTERVAL_MS, stop.signal),
      keepAsking([urlsOf(OVERVIEW)], REFRESH_MS, stop.signal),
      keepAsking(Object.values(screens).map(urlsOf), NEXT_SCREEN_MS, stop.signal),
    ]);
    const [without, measured] = await bench.measure(rigs, cell).finally(() => stop.abort());
    if (!without || !measured) continue;
    const ran = measured.runs.reduce((sum, { transfers }) => sum + transfers, 0);
    const rates = { plain: without.perSecond, operated: measured.perSecond };
    const kept = await countSince(operated, filledMs);
    costs.push({
      cell: `${cell.workload}, ${cell.callers}, ${cell.wait}`,
      ...rates,
      ran,
      kept,
      answered: (await asked).reduce((sum, count) => sum + count),
    });
  }
  return [{ engine: store.engine, finished: options.finished, queries, costs }];
}

/** Each after a pause, so that none is answered from what another has read. */
async function timeScreens(api: string, screens: Screens, rounds: number): Promise<Operated['queries']> {
  const timings = Object.entries(screens).map(([name, paths]) => ({ name, paths, timesMs: [] as number[] }));
  for (let round = 1; round <= rounds; round++) {
    progress(`timing the screens, ${round}/${rounds}`);
    for (const { paths, timesMs } of timings) {
      if (paths.some((path) => CACHED.test(path))) await sleep(CACHE_MS);
      const startMs = performance.now();
      await Promise.all(paths.map((path) => read(api + path)));
      timesMs.push(performance.now() - startMs);
    }
  }
  return timings.map(({ name, timesMs }) => ({ name, ms: spreadOf(timesMs) }));
}

/** Takes the turns round and round. While the coordinator is frozen, a request waits. */
async function keepAsking(turns: readonly string[][], pauseMs: number, signal: AbortSignal): Promise<number> {
  let answered = 0;
  while (!signal.aborted) {
    const urls = turns[answered % turns.length] ?? [];
    answered += await Promise.all(urls.map((url) => read(url, signal))).then(
      () => 1,
      () => 0,
    );
    await sleep(pauseMs, undefined, { signal }).catch(() => {});
  }
  return answered;
}

function countSince({ logUrl }: Rig, fromMs: number): Promise<number> {
  return withLog(logUrl, async ({ operator }) => {
    let count = 0;
    let cursor: string | undefined;
    do {
      const page = await operator.searches.search({ fromMs, limit: 1_000, cursor });
      count += page.transactions.length;
      cursor = page.nextCursor;
    } while (cursor);
    return count;
  });
}

function read(url: string, signal?: AbortSignal): Promise<string> {
  return new Promise((resolve, reject) => {
    get(url, { agent: false, signal }, (response) => {
      let text = '';
      response.setEncoding('utf8').on('data', (chunk: string) => (text += chunk));
      response.on('error', reject).on('end', () => {
        if (response.statusCode === 200) resolve(text);
        else reject(new Error(`${url} gave ${response.statusCode}: ${text}`));
      });
    }).on('error', reject);
  });
}
