import { setTimeout as sleep } from 'node:timers/promises';
import type { Knex } from 'knex';
import { openKnex } from '../../test/support/servers/index.js';
import { until } from '../../test/support/wait.js';
import { APPROVAL_TIMEOUT_MS, type Transfer } from '../banks/bank.js';
import { type Bench, progress } from '../bench.js';
import type { AccountBooks } from '../books.js';
import { withLog, writeCopies } from '../copies.js';
import { post } from '../http.js';
import { DRAIN_TIMEOUT_MS, nextTransfer } from '../load.js';
import type { Rig } from '../rig.js';
import { cpuMs, memoryMb } from '../usage.js';
import { settleTimeMs } from './idle.js';

const CELL = { workload: 'saga', wait: 'decided' } as const;
const CALLERS = 64;
/** So many are started, and reach their signal, before the next are. */
const WAVE = 2_000;
const COPIED_ORIGINALS = 250;
/** Of those that really started, and again of the copies. */
const SAMPLE = 100;

export interface Resting {
  readonly engine: string;
  readonly waiting: number;
  readonly restingMb: number | undefined;
  /** Since the coordinator started. The last includes the signals. */
  readonly peakMb: number | undefined;
  /** Of the bank that starts them, with its TypeScript loader. */
  readonly serviceRestingMb: number | undefined;
  readonly servicePeakMb: number | undefined;
  /** All that the server counted, with both banks connected. SQLite does not count. */
  readonly statementsPerSecond: number | undefined;
  readonly coordinatorCpuMsPerSecond: number;
  readonly databaseCpuMsPerSecond: number;
  /** How many were then signalled, and finished. */
  readonly signalled: number;
}

/** Each saga debits, waits for an approval, and credits. One coordinator is measured with none waiting, then with all. */
export async function waitingSagas(bench: Bench): Promise<Resting[]> {
  const { waiting, started, accounts, workloads } = bench.options;
  const prefix = workloads.includes('workflow') ? '/workflow' : '';
  const rig = await bench.rig({ name: 'waiting-sagas', contender: 'tercet', empty: false });
  const books = rig.books as AccountBooks;
  const log = openKnex(rig.logUrl);
  try {
    await rig.wake();
    const none = await measureAtRest(bench, rig, 0);
    const originals = await startSagas(rig, `${prefix}/await-approval`, log, Math.min(started, waiting), accounts);
    const copies = await addCopies(rig, originals, waiting - originals.size);
    await expectWaiting(log, waiting);
    const all = await measureAtRest(bench, rig, waiting);

    const sample = [originals, copies].flatMap((sagas) => evenSample([...sagas]));
    await Promise.all(sample.map(([id]) => post(rig.bankA, `${prefix}/approve`, id)));
    for (const [, transfer] of sample) books.recordCredit(transfer);
    await books.check();
    await expectWaiting(log, waiting - sample.length);
    return [none, { ...all, peakMb: memoryMb(rig.pids.coordinator ?? NaN, 'VmHWM'), signalled: sample.length }];
  } catch (error) {
    throw rig.explain(error);
  } finally {
    await log.destroy();
  }
}

async function measureAtRest({ store, options }: Bench, rig: Rig, waiting: number): Promise<Resting> {
  const seconds = options.seconds * options.repeats;
  const pid = rig.pids.coordinator ?? NaN;
  const read = async (): Promise<[number, number, number]> => [
    store.engine === 'sqlite' ? NaN : await store.statements(),
    cpuMs(pid) ?? NaN,
    cpuMs(store.pid ?? NaN) ?? NaN,
  ];
  progress(`resting for ${seconds} s with ${waiting} waiting`);
  await sleep(settleTimeMs(store.engine));
  const before = await read();
  await sleep(seconds * 1000);
  const after = await read();
  const rate = (index: 0 | 1 | 2): number => (after[index] - before[index]) / seconds;
  return {
    engine: store.engine,
    waiting,
    restingMb: memoryMb(pid, 'VmRSS'),
    peakMb: memoryMb(pid, 'VmHWM'),
    serviceRestingMb: memoryMb(rig.pids.bankA ?? NaN, 'VmRSS'),
    servicePeakMb: memoryMb(rig.pids.bankA ?? NaN, 'VmHWM'),
    statementsPerSecond: store.engine === 'sqlite' ? undefined : rate(0),
    coordinatorCpuMsPerSecond: rate(1),
    databaseCpuMsPerSecond: rate(2),
    signalled: 0,
  };
}

/** Gives the transfers by their sagas' ids. */
async function startSagas(
  rig: Rig,
  path: string,
  log: Knex,
  count: number,
  accounts: number,
): Promise<Map<string, Transfer>> {
  const started = new Map<string, Transfer>();
  while (started.size < count) {
    let left = Math.min(WAVE, count - started.size);
    const caller = async (): Promise<void> => {
      while (left-- > 0) {
        const transfer = nextTransfer(CELL, accounts);
        started.set(await post(rig.bankA, path, transfer), transfer);
        (rig.books as AccountBooks).recordDebit(transfer);
      }
    };
    await Promise.all(Array.from({ length: CALLERS }, caller));
    const isBusy = (): Knex.QueryBuilder => trying(log).where('due_ms', '<', signalsDueAfterMs()).first('id');
    await until(async () => !(await isBusy()), 'the sagas to reach their signal', DRAIN_TIMEOUT_MS);
    progress(`started ${started.size} of ${count}, ${memoryMb(rig.pids.coordinator ?? NaN, 'VmRSS')?.toFixed(0)} MB`);
  }
  return started;
}

/** A copy's debit is only in the log. Its credit, once it is signalled, is real. */
async function addCopies(rig: Rig, originals: Map<string, Transfer>, count: number): Promise<Map<string, Transfer>> {
  const copies = new Map<string, Transfer>();
  function written(batch: { id: string; originalId: string }[]): Promise<void> {
    for (const { id, originalId } of batch) copies.set(id, originals.get(originalId) as Transfer);
    return Promise.resolve();
  }
  const originalIds = [...originals.keys()].slice(0, COPIED_ORIGINALS);
  await withLog(rig.logUrl, (log) => writeCopies(log, { originalIds, count, spanMs: count, written }));
  return copies;
}

async function expectWaiting(log: Knex, count: number): Promise<void> {
  const waiting = trying(log).where('due_ms', '>=', signalsDueAfterMs());
  const { held } = (await waiting.count({ held: '*' }).first()) as { held: unknown };
  if (Number(held) !== count) throw new Error(`${String(held)} sagas are waiting, not ${count}`);
}

function trying(log: Knex): Knex.QueryBuilder {
  return log('tercet_transaction').where({ status: 'trying' });
}

/** A saga that is due later than this has only its signal to wait for. */
function signalsDueAfterMs(): number {
  return Date.now() + APPROVAL_TIMEOUT_MS / 2;
}

function evenSample<T>(items: readonly T[]): T[] {
  return items.filter((_, index) => index % Math.ceil(items.length / SAMPLE) === 0);
}
