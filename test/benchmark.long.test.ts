import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Bench } from '../benchmarks/bench.js';
import type { AccountBooks } from '../benchmarks/books.js';
import { nextTransfer, runLoad } from '../benchmarks/load.js';
import { withRelayRig } from '../benchmarks/messaging/relay-rig.js';
import { parseOptions } from '../benchmarks/options.js';
import { judgeFlatness } from '../benchmarks/scenarios/soak.js';
import { Store } from '../benchmarks/store.js';
import { whyEngineUnavailable } from './support/availability.js';
import { temporaryDirectory } from './support/cleanup.js';
import { describeEngines } from './support/databases.js';
import { spawnNode } from './support/process.js';
import { describeBroker, describeUnless } from './support/suites.js';

/** A run starts up to ten processes. */
const TIMEOUT_MS = 180_000;
const TINY = '--seconds 0.1 --warmup 0 --repeats 1 --accounts 50 --callers 10 --json';

async function run(flags: string) {
  const child = spawnNode(new URL('../benchmarks/main.ts', import.meta.url), `${TINY} ${flags}`.split(' '));
  onTestFinished(() => child.kill());
  const { code } = await child.waitForExit(TIMEOUT_MS);
  return { code, stdout: child.stdout, stderr: child.stderr };
}

async function resultsOf(flags: string): Promise<any[]> {
  const { code, stdout, stderr } = await run(flags);
  expect(code, stderr).toBe(0);
  return JSON.parse(stdout).results;
}

async function wakeRig(contender: 'tercet' | 'baseline', empty: boolean) {
  const bench = new Bench(await Store.start('sqlite'), parseOptions(TINY.split(' ')));
  onTestFinished(() => bench.close());
  const rig = await bench.rig({ name: contender, contender, empty });
  await rig.wake();
  return rig;
}

test('reports every contender in every cell, with a chart and profiles', { timeout: TIMEOUT_MS }, async () => {
  const directory = temporaryDirectory('benchmark');
  const chart = join(directory, 'chart.svg');
  const results = await resultsOf(
    `--contenders tercet,baseline --workloads cancelled --wait settled,decided --repeats 2 --chart ${chart} --profile ${directory}`,
  );

  expect(results.map(({ wait, name }) => `${wait} ${name}`)).toEqual([
    'settled tercet',
    'settled baseline',
    'decided tercet',
    'decided baseline',
  ]);
  for (const { perSecond, p50Ms, p99Ms, commits, runs } of results) {
    expect(runs).toHaveLength(2);
    expect(perSecond.median).toBeCloseTo((runs[0].perSecond + runs[1].perSecond) / 2);
    expect(p99Ms).toBeGreaterThanOrEqual(p50Ms);
    expect(commits).toBeGreaterThan(1);
    for (const { transfers, cancelled } of runs) expect(Math.abs(cancelled - transfers / 10)).toBeLessThan(1);
  }
  const [tercet, baseline] = results;
  const [first, second] = [0, 1].map((round) => tercet.runs[round].perSecond / baseline.runs[round].perSecond);
  expect(tercet.toBaseline).toBeCloseTo((first! + second!) / 2);
  // Four local transactions, of which a refused try commits none.
  for (const { transfers, cancelled, commits } of baseline.runs) expect(commits).toBeCloseTo(4 - cancelled / transfers);
  if (process.platform === 'linux') {
    expect(Object.keys(tercet.cpuMs).sort()).toEqual(['bankA', 'bankB', 'coordinator', 'load']);
    expect(tercet.peakMb.coordinator).toBeGreaterThan(0);
  }
  expect(readFileSync(chart, 'utf8').match(/>(tercet|baseline)</g)).toHaveLength(4);
  expect(readdirSync(directory).filter((name) => name.endsWith('.cpuprofile'))).toHaveLength(6);
});

test('drains a backlog that is mostly copies', { timeout: TIMEOUT_MS }, async () => {
  expect(await resultsOf('--scenario backlog --backlogs 600')).toMatchObject([{ size: 600, toFirst: 1 }]);
});

test('compares a full log with an empty one', { timeout: TIMEOUT_MS }, async () => {
  expect(await resultsOf('--scenario full-log --finished 1200 --workloads empty')).toMatchObject([
    { name: 'empty-log', toEmptyLog: 1 },
    { name: 'full-log', toEmptyLog: expect.any(Number) },
  ]);
});

test('compares sagas, waited for and not', { timeout: TIMEOUT_MS }, async () => {
  expect(await resultsOf('--workloads saga --wait settled,decided')).toMatchObject([
    { wait: 'settled', name: 'tercet', toBaseline: expect.any(Number) },
    { wait: 'settled', name: 'baseline', commits: 2 },
    { wait: 'decided', name: 'tercet', toBaseline: expect.any(Number) },
    { wait: 'decided', name: 'baseline', commits: 2 },
  ]);
});

describeUnless(whyEngineUnavailable('postgres'), 'on PostgreSQL', () => {
  test('compares sagas with DBOS, two coordinators and a far log', { timeout: TIMEOUT_MS }, async () => {
    const flags = '--engines postgres --workloads saga --contenders dbos,two-coordinators,far-log';
    expect(await resultsOf(flags)).toMatchObject([
      { name: 'dbos', toDbos: 1 },
      { name: 'two-coordinators', toDbos: expect.any(Number) },
      { name: 'far-log', toDbos: expect.any(Number) },
    ]);
  });
});

test('measures workflows: short, long and asleep', { timeout: TIMEOUT_MS }, async () => {
  expect(await resultsOf('--workloads workflow')).toMatchObject([{ name: 'tercet' }, { name: 'baseline' }]);
  expect(await resultsOf('--scenario long-run --steps 200')).toMatchObject([
    { steps: 100, toShort: 1 },
    { steps: 200 },
  ]);
  const asleep = await resultsOf('--scenario waiting-sagas --workloads workflow --waiting 40 --started 20');
  expect(asleep).toMatchObject([{ waiting: 0 }, { waiting: 40, signalled: 40 }]);
});

test('signals a sample of the waiting sagas, and of their copies', { timeout: TIMEOUT_MS }, async () => {
  expect(await resultsOf('--scenario waiting-sagas --waiting 220 --started 20')).toMatchObject([
    { waiting: 0, signalled: 0 },
    { waiting: 220, signalled: 120 },
  ]);
});

test('times messages from one process to another', { timeout: TIMEOUT_MS }, async () => {
  const [{ transport, p50Ms, p99Ms }] = await resultsOf('--scenario latency --transports coordinator');
  expect(transport).toBe('coordinator');
  expect(p50Ms.median).toBeGreaterThan(0);
  expect(p99Ms).toBeGreaterThanOrEqual(p50Ms.median);
});

describeBroker('rabbitmq', 'the relay to RabbitMQ', () => {
  test('is compared with bare publishing', { timeout: TIMEOUT_MS }, async () => {
    const [own, few, none, bare] = await resultsOf('--scenario relay --messages 300 --keys own,few,none');
    expect(bare).toMatchObject({ name: 'bare amqplib', messages: 300, toBare: 1 });
    for (const { toBare, perSecond } of [own, few, none]) {
      expect(toBare).toBeCloseTo(perSecond.median / bare.perSecond.median);
    }
  });

  test('sends copies with their own ids and keys, and a wrong count fails', { timeout: TIMEOUT_MS }, async () => {
    const bench = new Bench(await Store.start('sqlite'), parseOptions([]));
    onTestFinished(() => bench.close());
    await withRelayRig(bench, async ({ outbox, queue, drain }) => {
      const sendCopies = () => outbox.fill(3, 'own').then(drain);
      const firstSent = async () => {
        const { content, properties } = await sendCopies().then(() => queue.checkAndEmpty(3));
        const event = JSON.parse(content.toString());
        expect(event).toMatchObject({ id: properties.messageId, partitionkey: properties.headers?.['tercet-key'] });
        return event;
      };
      const [first, second] = [await firstSent(), await firstSent()];
      expect(second.id).not.toBe(first.id);
      expect(second.partitionkey).not.toBe(first.partitionkey);

      await sendCopies();
      await expect(queue.checkAndEmpty(4)).rejects.toThrow('The queue holds 3 messages, not 4');
    });
  });
});

test('a run fails if money is missing or still frozen', async () => {
  const rig = await wakeRig('baseline', false);
  const load = () => runLoad(rig, { workload: 'hot', callers: 2, wait: 'settled' }, 0, 50);
  const account = () => (rig.books as AccountBooks).banks[1]('account').where({ id: 7 });
  await load();

  await account().increment({ balance: -1 });
  await expect(load()).rejects.toThrow('Account 7 of bank B has 999999999999 and 0 frozen');
  await account().increment({ balance: 1, frozen: 1 });
  await expect(load()).rejects.toThrow('Account 7 of bank B has 1000000000000 and 1 frozen');
});

test('a run of empty branches fails if a confirm is missing', async () => {
  const rig = await wakeRig('tercet', true);
  const cell = { workload: 'empty', callers: 2, wait: 'settled' } as const;
  await runLoad(rig, cell, 0, 50);

  rig.books.record(nextTransfer(cell, 50));
  await expect(runLoad(rig, cell, 0, 50)).rejects.toThrow('has 4 confirmed and 0 pending, not 5');
});

describeEngines(
  'the neighbours scenario',
  (engine) => {
    test('has transfers succeed beside each neighbour', { timeout: TIMEOUT_MS }, async () => {
      const results = await resultsOf(`--scenario neighbours --engines ${engine} --started 400 --messages 1000`);
      expect(results.map(({ neighbour }) => neighbour)).toEqual([
        '400 queued steps',
        '20 hung confirms',
        '1000 queued messages',
      ]);
      for (const { atFirst, beside } of results) {
        expect([atFirst.failed, beside.failed]).toEqual([0, 0]);
        expect(beside.perSecond).toBeGreaterThan(0);
      }
    });
  },
  ['postgres'],
);

test('memory is flat after early growth, and not with a steady leak', () => {
  const samples = (megabytes: (index: number) => number) => Array.from({ length: 100 }, (_, index) => megabytes(index));
  expect(judgeFlatness(samples((index) => 80 + Math.min(index, 20))).flat).toBe(true);
  expect(judgeFlatness(samples((index) => 80 + index / 5))).toEqual({ flat: false, growthMb: expect.closeTo(10) });
});

test.each([
  ['--callers 0', 'whole number from 1'],
  ['--workloads cold', 'Choose from empty'],
  ['--contenders dtm-grpc', 'needs --dtm grpc://'],
  ['--contenders dbos', 'needs PostgreSQL'],
  ['--scenario idle', 'SQLite does not count statements'],
])('%s is refused', async (flags, remedy) => {
  expect(await run(flags)).toMatchObject({ code: 1, stdout: '', stderr: expect.stringContaining(remedy) });
});
