// What is written to the log grows with what changed.
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Engine } from '../../packages/coordinator/engine.js';
import { logAt } from '../../packages/coordinator/store/index.js';
import { systemEnvironment } from '../../packages/kit/system.js';
import { Tercet } from '../../packages/service/index.js';
import { fakeWorld } from '../coordinator-support/fake-world.js';
import { recorder } from '../coordinator-support/recorder.js';
import { Caller, Participant, times } from '../coordinator-support/scripted.js';
import { openKnex } from '../support/databases.js';

/** About what a write takes besides its state: its other columns, and the statement around them. */
const ROW_BYTES = 200;

async function measuredService() {
  const log = logAt('sqlite::memory:');
  const write = vi.spyOn(log, 'write');
  const engine = Object.assign(new Engine(log, {}, systemEnvironment(recorder())), { label: 'embedded' });
  await engine.start();
  const db = openKnex('sqlite::memory:');
  const tercet = new Tercet({ service: 'bank', db, coordinator: engine, logger: recorder(), shortWaitMs: 30_000 });
  onTestFinished(async () => {
    await tercet.stop();
    await Promise.all([engine.stop(), db.destroy()]);
  });

  async function writesOf(run: () => Promise<unknown>) {
    write.mockClear();
    await run();
    await engine.admin.searchTransactions({ limit: 1 });
    return write.mock.calls.flatMap(([writes]) => writes);
  }
  async function bytesOf(run: () => Promise<unknown>): Promise<number> {
    const writes = await writesOf(run);
    expect(writes.at(-1)?.status).toMatch(/confirmed|cancelled/);
    return writes.reduce((sum, { state, delta = '' }) => sum + ROW_BYTES + state.length + delta.length, 0);
  }
  return { tercet, writesOf, bytesOf };
}

describe.each([
  { few: 2, bytes: 10 },
  { few: 10, bytes: 1_000 },
])('ten times $few, of $bytes bytes each, write at most 1.5 times the bytes for each', ({ few, bytes }) => {
  const value = 'x'.repeat(bytes);

  test.each(['confirmed', 'cancelled'])('branch that is %s', async (end) => {
    const { tercet, bytesOf } = await measuredService();
    const act = tercet.action('act', { try(_tx, _value: string) {}, confirm() {}, cancel() {} });
    await tercet.start();
    async function each(branches: number): Promise<number> {
      const tryAll = async (): Promise<void> => {
        for (let branch = 0; branch < branches; branch++) await act(value);
        if (end === 'cancelled') throw new Error('no');
      };
      return (await bytesOf(() => tercet.transaction(tryAll, { wait: 'settled' }).catch(() => {}))) / branches;
    }
    const forFew = await each(few);
    expect((await each(10 * few)) / forFew).toBeLessThanOrEqual(1.5);
  });

  test.each(['confirmed', 'cancelled'])('step of a saga that is %s', async (end) => {
    const { tercet, bytesOf } = await measuredService();
    const sagaOf = (steps: number) => {
      const run = (step: number) => () => (end === 'cancelled' && step === steps - 1 ? expect.fail('no') : value);
      const plan = times(steps, (step) => ({ name: `step${step}`, run: run(step), compensate() {} }));
      const saga = tercet.saga<string, Record<string, string>>(`of${steps}`, plan);
      return async () => (await bytesOf(() => saga(value, { wait: 'settled' }).catch(() => {}))) / steps;
    };
    const [short, long] = [sagaOf(few), sagaOf(10 * few)];
    await tercet.start();
    const forFew = await short();
    expect((await long()) / forFew).toBeLessThanOrEqual(1.5);
  });
});

test('an ordinary transaction stays in its one row', async () => {
  const { tercet, writesOf } = await measuredService();
  const act = tercet.action('act', { try(_tx, _order: object) {}, confirm() {}, cancel() {} });
  await tercet.start();
  const order = { from: 'account-1234', to: 'account-5678', cents: 10_000, reference: 'x'.repeat(40) };
  const tryThree = () => Promise.all(times(3, () => tercet.call((headers) => tercet.join(headers, () => act(order)))));
  const writes = await writesOf(() => tercet.transaction(tryThree, { key: 'transfer', wait: 'settled' }));
  expect(writes.at(-1)?.status).toBe('confirmed');
  expect(writes.filter(({ delta, dropsDeltas }) => delta ?? dropsDeltas)).toEqual([]);
});

describe('a large transaction', () => {
  const payload = Buffer.alloc(30_000, 'x');

  test('that two coordinators change in turn is read by its new deltas alone', async () => {
    const { caller, log, startEngine } = await fakeWorld();
    const other = new Caller(await startEngine());
    const id = await caller.begin();
    await caller.register(id, { payload });
    await other.register(id, { position: '2' });
    const readDeltas = vi.spyOn(log, 'readDeltas');
    for (const position of times(10, (index) => index + 3))
      await (position % 2 ? caller : other).register(id, { position: String(position) });
    const ranges = readDeltas.mock.calls.flatMap(([asked]) => asked);
    expect(ranges.map(({ fromVersion, toVersion }) => toVersion - fromVersion + 1)).toEqual(times(10, () => 1));
    expect((await new Caller(await startEngine()).show(id)).branches).toHaveLength(12);
  });

  test('that is retried for long does not grow in the log without end', async () => {
    const { caller, clock, engine, log, statusOf } = await fakeWorld({ retryCapMs: 100, stuckRetryMs: 100 });
    const stock = new Participant(engine, { answers: 'failed' });
    const id = await caller.begin();
    await caller.register(id, { payload: payload.subarray(0, 2_000) });
    await caller.commit(id);
    await clock.advance(40_000);
    const { version = 0, deltas = [] } = (await log.read([id]))[0] ?? {};
    expect(version).toBeGreaterThan(500);
    expect(deltas.join('').length).toBeLessThan(8 * 4_000);
    stock.answers = 'done';
    await clock.advance(1_000);
    expect(await statusOf(id)).toBe('confirmed');
    expect(await log.readDeltas([{ id, fromVersion: 1, toVersion: Infinity }])).toEqual([]);
  });

  test('that has lost a delta is reported as damaged, and never read without it', async () => {
    const { caller, log, startEngine } = await fakeWorld();
    const id = await caller.begin();
    for (const position of ['1', '2', '3']) await caller.register(id, { position, payload });
    const readDeltas = log.readDeltas.bind(log);
    vi.spyOn(log, 'readDeltas').mockImplementation(async (ranges) => (await readDeltas(ranges)).slice(0, -1));
    const shown = new Caller(await startEngine()).show(id);
    await expect(shown).rejects.toMatchObject({ code: 'INTERNAL', message: expect.stringContaining('damaged') });
  });

  test('stays whole in its row until the log is switched', async () => {
    const { caller, log } = await fakeWorld();
    log.switched = false;
    const id = await caller.begin();
    await caller.register(id, { payload });
    expect(JSON.parse((await log.read([id]))[0]!.state)).toMatchObject({ id });
    log.switched = true;
    await caller.register(id, { position: '2' });
    expect((await log.read([id]))[0]?.deltas).toHaveLength(1);
  });
});
