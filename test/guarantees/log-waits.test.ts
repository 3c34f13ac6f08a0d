// How often a caller waits for the log, and what becomes of the answers that are given before it is written.
import type { Tercet } from 'tercet';
import { describe, expect, onTestFinished, test } from 'vitest';
import { TercetError } from '../../packages/kit/errors.js';
import { systemEnvironment } from '../../packages/kit/system.js';
import { type CoordinatorFrame, withoutFeature } from '../../packages/model/rpc/index.js';
import type { Receiver, Transport } from '../../packages/model/rpc/transport.js';
import { createDatabase, describeEngines, type Engine } from '../support/databases.js';
import { MemoryLog } from '../support/memory-log.js';
import { transactionsOnly } from '../support/partial-engines.js';
import { startProxy } from '../support/proxy.js';
import { until } from '../support/wait.js';
import { type Bank, refused, remote, UNTOUCHED, World } from '../support/world.js';

/** A busy machine can only add a write, by making a change linger for too long. */
const RUNS = 4;

function transfer(from: Bank, to: Bank, key?: string): Promise<string> {
  const body = async (): Promise<string> => {
    await from.debit(1);
    await remote(from.tercet, to.tercet, () => to.credit(1));
    return from.tercet.transactionId!;
  };
  return from.tercet.transaction(body, { key, wait: 'settled' });
}

/** The coordinator as a service of an older release sees it. */
function withoutProvisionalAnswers(coordinator: Transport): Transport {
  return {
    label: coordinator.label,
    connect(receiver) {
      const channel = coordinator.connect(receiver);
      return { send: (frame) => channel.send(withoutFeature(frame, 'provisional')), close: () => channel.close() };
    },
  };
}

/** A world whose coordinator reaches its log through a proxy. */
async function countingWorld(engine: Engine) {
  const url = new URL((await createDatabase(engine)).url);
  let trips: { connection: number; text: string }[] = [];
  const writers = new Set<number>();
  const proxy = await startProxy(Number(url.port), (connection, sent) => {
    const text = sent.toString('latin1');
    if (/(INSERT INTO|UPDATE) tercet_transaction/.test(text)) writers.add(connection);
    trips.push({ connection, text });
  });
  onTestFinished(() => proxy.close());
  url.port = String(proxy.port);
  const world = await World.create();
  world.coordinator = await world.addCoordinator({ store: url.href, leaseMs: 60_000 });

  /** The fewest round trips before `run` resolves: all on the writers' connections, and any that names its id. */
  async function waitsOf(tercet: Tercet, run: (index: number) => Promise<string>): Promise<number> {
    const counts = [];
    for (let index = 0; index < RUNS; index++) {
      trips = [];
      const id = await run(index);
      counts.push(trips.filter(({ connection, text }) => writers.has(connection) || text.includes(id)).length);
      expect(await tercet.status(id)).toMatchObject({ status: 'confirmed' });
    }
    return Math.min(...counts);
  }
  return { world, waitsOf };
}

describeEngines(
  'round trips to the log',
  (engine) => {
    test('a settled transfer between two services waits for 3, or 4 with a key', async () => {
      const { world, waitsOf } = await countingWorld(engine);
      const [a, b] = [await world.bank('bank-a'), await world.bank('bank-b')];
      expect(await waitsOf(a.tercet, () => transfer(a, b))).toBe(3);
      expect(await waitsOf(a.tercet, (index) => transfer(a, b, `key ${index}`))).toBe(4);

      a.began.length = 0;
      await transfer(a, b, 'key 0');
      expect(a.began).toEqual([]);
      expect(await a.account()).toEqual({ balance: 100 - 2 * RUNS, frozen: 0 });

      const coordinator = withoutProvisionalAnswers(world.coordinator);
      const [c, d] = [await world.bank('bank-c', { coordinator }), await world.bank('bank-d', { coordinator })];
      expect(await waitsOf(c.tercet, () => transfer(c, d))).toBe(6);
    });

    test('a saga of two steps waits for 3, or 2 if the first is its point of no return', async () => {
      const { world, waitsOf } = await countingWorld(engine);
      const tercet = world.instance('shop', { db: world.open((await createDatabase('sqlite')).url) });
      const second = { name: 'second', run: () => tercet.transactionId! };
      const plain = tercet.saga('plain', [{ name: 'first', run() {}, compensate() {} }, second]);
      const bound = tercet.saga('bound', [{ name: 'first', run() {}, pointOfNoReturn: true }, second]);
      await tercet.start();
      expect(await waitsOf(tercet, async () => (await plain(undefined)).second!)).toBe(3);
      expect(await waitsOf(tercet, async () => (await bound(undefined)).second!)).toBe(2);
    });
  },
  ['postgres', 'mysql'],
);

/** Two coordinators on one log. Those who use `failingOver` are with the first until it crashes. */
async function twoCoordinators() {
  const environment = systemEnvironment({ info() {}, warn() {}, error() {} });
  const log = new MemoryLog(environment.clock);
  let [isCutOff, hasCrashed] = [false, false];
  const cutOffLog = new Proxy(log, {
    get(_, name: keyof MemoryLog) {
      const member: unknown = log[name];
      if (typeof member !== 'function') return member;
      return isCutOff && name !== 'close' ? () => new Promise(() => {}) : (member.bind(log) as unknown);
    },
  });
  const settings = { leaseMs: 400, recoveryIntervalMs: 20, drainMs: 1 };
  const first = transactionsOnly(cutOffLog, settings, environment);
  const second = transactionsOnly(log, settings, environment);
  for (const engine of [first, second]) {
    await engine.start();
    onTestFinished(() => engine.stop());
  }
  const receivers: Receiver<CoordinatorFrame>[] = [];
  const failingOver: Transport = {
    label: 'the first, and then the second',
    connect(receiver) {
      if (!hasCrashed) receivers.push(receiver);
      return (hasCrashed ? second : first).connect(receiver);
    },
  };
  const world = await World.create();
  return {
    a: await world.bank('bank-a', { coordinator: failingOver }),
    b: await world.bank('bank-b', { coordinator: failingOver }),
    onSecond: ({ url }: Bank, name: string) =>
      world.bank(name, { url, coordinator: { label: 'the second', connect: (receiver) => second.connect(receiver) } }),
    logged: async (transactionId: string) =>
      (await log.list({ limit: 10 })).find((each) => each.transactionId === transactionId)?.status,
    first,
    /** Nothing that the first is told from now on reaches the log. */
    cutOff: () => void (isCutOff = true),
    crash: () => {
      hasCrashed = true;
      for (const receiver of receivers) receiver.closed(new TercetError('UNAVAILABLE', 'It crashed.'));
    },
  };
}

describe('an answer that comes before its write', () => {
  test.each(['a try', 'a call', 'an attempt', 'the commit'])('a lost begin is made good before %s', async (step) => {
    const { a, b, cutOff, crash, logged } = await twoCoordinators();
    cutOff();
    const id = await a.tercet.transaction(async () => {
      crash();
      if (step === 'a try') await a.debit(1);
      if (step === 'a call') await remote(a.tercet, b.tercet, () => b.credit(1));
      if (step === 'an attempt') await a.tercet.attempt(() => {});
      return a.tercet.transactionId!;
    });
    await until(async () => (await logged(id)) === 'confirmed', 'the log to have it');
  });

  test('a lost begin keeps its deadline', async () => {
    const { a, cutOff, crash } = await twoCoordinators();
    cutOff();
    const late = async (): Promise<void> => {
      const endMs = performance.now() + 60;
      crash();
      await until(() => performance.now() > endMs, 'the deadline');
      await a.debit(1);
    };
    await refused(a.tercet.transaction(late, { timeoutMs: 50 }), 'TRANSACTION_CANCELLED', /timeout of 50 ms/);
    expect(a.began).toEqual([]);
  });

  test('the first branch may be that of a service on another coordinator', async () => {
    const { a, b, onSecond } = await twoCoordinators();
    const far = await onSecond(b, 'bank-b');
    await a.tercet.transaction(() => remote(a.tercet, far.tercet, () => far.credit(1)), { wait: 'settled' });
    expect(await b.account()).toEqual({ balance: 101, frozen: 0 });
  });

  test('a lost report is sent again, even by a service that is stopping', async () => {
    const { a, b, cutOff, crash, onSecond } = await twoCoordinators();
    await onSecond(b, 'bank-b');
    const body = async (): Promise<void> => {
      await remote(a.tercet, b.tercet, () => b.credit(1).then(cutOff));
      const stopped = b.tercet.stop();
      await new Promise(setImmediate);
      crash();
      await stopped;
    };
    await a.tercet.transaction(body, { wait: 'settled' });
    expect(await b.account()).toEqual({ balance: 101, frozen: 0 });
  });

  test('a report counts although its service dies as soon as it has answered', async () => {
    const { a, b, onSecond } = await twoCoordinators();
    await onSecond(b, 'bank-b');
    const body = async (): Promise<void> => {
      await remote(a.tercet, b.tercet, () => b.credit(1));
      b.wire.losesRequest = () => true;
    };
    await a.tercet.transaction(body, { wait: 'settled' });
    expect(await b.account()).toEqual({ balance: 101, frozen: 0 });
  });

  test('a report that another delivery has contradicted meanwhile cancels', async () => {
    const { a, b, onSecond } = await twoCoordinators();
    const far = await onSecond(b, 'bank-b');
    const deliverTwice = (headers: Record<string, string>): Promise<void> =>
      b.tercet.join(headers, async () => {
        await b.credit(1);
        await far.tercet.join(headers, () => far.credit(1).then(() => far.credit(1)));
      });
    const run = a.tercet.transaction(() => a.tercet.call(deliverTwice), { wait: 'settled' });
    await refused(run, 'TRANSACTION_CANCELLED', /used other actions/);
    expect(await b.account()).toEqual(UNTOUCHED);
  });

  test.each([
    { second: 'more steps', credits: [1, 2], outcome: 'cancelled' },
    { second: 'the same steps', credits: [1], outcome: 'confirmed' },
  ])('a report is lost with its service, and a second delivery takes $second', async ({ credits, outcome }) => {
    const { a, b, cutOff, crash, onSecond, logged } = await twoCoordinators();
    const far = await onSecond(b, 'bank-b');
    let id = '';
    const deliverTwice = async (headers: Record<string, string>): Promise<void> => {
      id = a.tercet.transactionId!;
      await b.tercet.join(headers, () => b.credit(1).then(cutOff));
      b.wire.losesRequest = () => true;
      crash();
      await far.tercet.join(headers, async () => {
        for (const amount of credits) await far.credit(amount);
      });
    };
    const run = a.tercet.transaction(() => a.tercet.call(deliverTwice), { wait: 'settled' });
    await (outcome === 'confirmed' ? run : refused(run, 'TRANSACTION_CANCELLED', /was delivered twice/));
    await until(async () => (await logged(id)) === outcome, 'the log to have the outcome');
    expect(await b.account()).toEqual(outcome === 'confirmed' ? { balance: 101, frozen: 0 } : UNTOUCHED);
  });

  test('a second delivery finishes what the first began, on another coordinator too', async () => {
    const { a, b, onSecond } = await twoCoordinators();
    const far = await onSecond(b, 'bank-b');
    const deliverTwice = async (headers: Record<string, string>): Promise<void> => {
      const halfway = b.tercet.join(headers, () => b.credit(1).then(() => Promise.reject(new Error('It broke off.'))));
      await expect(halfway).rejects.toThrow('It broke off.');
      await far.tercet.join(headers, () => far.credit(1).then(() => far.credit(2)));
    };
    await a.tercet.transaction(() => a.tercet.call(deliverTwice), { wait: 'settled' });
    expect(await b.account()).toEqual({ balance: 103, frozen: 0 });
  });

  test('what was settled stays so for its caller, and the log catches up, if the last write is lost', async () => {
    const { a, cutOff, crash, logged } = await twoCoordinators();
    const pay = a.action('pay', { confirm: cutOff });
    const id = await a.tercet.transaction(() => pay().then(() => a.tercet.transactionId!), { wait: 'settled' });
    a.wire.holdWork();
    crash();
    expect(await a.tercet.status(id)).toMatchObject({ status: 'confirmed' });
    expect(await logged(id)).toBe('confirming');

    await a.wire.releaseWork(1);
    await until(async () => (await logged(id)) === 'confirmed', 'the confirm to be repeated');
    expect(await a.journal()).toEqual(['pay.try', 'pay.confirm']);
  });

  test('a listing, and a coordinator that stops, first write what lingers', async () => {
    const { a, b, first, logged } = await twoCoordinators();
    await transfer(a, b);
    expect((await first.handle({ op: 'list', limit: 1 })).transactions).toMatchObject([{ status: 'confirmed' }]);
    const id = await transfer(a, b);
    await first.stop();
    expect(await logged(id)).toBe('confirmed');
  });
});
