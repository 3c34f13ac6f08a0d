import { barrierDdl } from 'tercet';
import { describe, expect, test } from 'vitest';
import { createDatabase, describeEngines } from '../support/databases.js';
import { gate, until } from '../support/wait.js';
import { fail, outcomeOf, reaches, refused, remote, World } from '../support/world.js';

const nothing = () => undefined;

describeEngines('start', (engine) => {
  test('with createTables off it asks for barrierDdl, and then works', async () => {
    const world = await World.create(engine);
    const db = world.open((await createDatabase(engine)).url);
    const tercet = world.instance('bank', { db, createTables: false });
    await refused(tercet.start(), 'INVALID_ARGUMENT', /barrierDdl/);
    expect(await db.schema.hasTable('tercet_try_log')).toBe(false);
    const ddl = barrierDdl(engine === 'mariadb' ? 'mysql' : engine);
    for (const statement of [...ddl, ...ddl]) await db.raw(statement);
    await tercet.start();
    await tercet.action('step', { try: nothing, cancel: nothing }, { root: true })();
    expect(await db('tercet_confirm_log').select()).toHaveLength(1);
  });

  test('instances that race on an empty database all start, and agree on its identity', async () => {
    const world = await World.create(engine);
    const { url } = await createDatabase(engine);
    const instances = Array.from({ length: 5 }, () => world.instance('bank', { db: world.open(url) }));
    const steps = instances.map((tercet) =>
      tercet.action('step', { try: () => tercet.transactionId!, cancel: nothing }, { root: true }),
    );
    await Promise.all([...instances, ...instances].map((tercet) => tercet.start()));
    const shown = await Promise.all(steps.map(async (step) => world.show(await step())));
    expect(new Set(shown.map(({ branches }) => branches[0]!.database)).size).toBe(1);
  });
});

describe('stop', () => {
  test('refuses new work, finishes what is under way with its phase two, and leaves db open', async () => {
    const world = await World.create();
    const [shop, a] = [await world.service('shop'), await world.bank('bank-a', { drainMs: 25_000 })];
    const [running, finish] = [gate(), gate()];
    const body = async () => {
      await a.debit(10);
      running.open();
      await finish.promise;
      await a.debit(5);
      await a.credit(1);
    };
    const run = a.tercet.transaction(body, { wait: 'decided' });
    await running.promise;
    const stopped = a.tercet.stop();
    await refused(a.tercet.transaction(fail), 'UNAVAILABLE', /stopping/);
    await refused(
      shop.transaction(() => remote(shop, a.tercet, fail)),
      'UNAVAILABLE',
      /stopping/,
    );
    finish.open();
    await Promise.all([run, stopped]);
    expect(await a.db('account').where({ id: 'A' }).first('balance', 'frozen')).toEqual({ balance: 86, frozen: 0 });
    await refused(a.tercet.transaction(fail), 'UNAVAILABLE', /tercet\.start/);
  });

  test('past drainMs it rolls back what is running, and starts nothing that was queued', async () => {
    const world = await World.create();
    const a = await world.bank('bank-a', { drainMs: 20 });
    const hang = a.action('hang', { try: () => gate().promise });
    const ids: string[] = [];
    let logged = 0;
    a.wire.losesReply = (answer) => ('op' in answer && answer.op === 'register' && logged++, false);
    const runs = [hang, () => a.credit(10)].map((step) =>
      outcomeOf(a.tercet.transaction(() => (ids.push(a.tercet.transactionId!), step()))),
    );
    await until(() => logged === 2 && a.began.length > 0, 'one try to run and one to queue');
    await a.tercet.stop();
    expect(await Promise.all(runs)).toMatchObject([{ code: 'UNAVAILABLE' }, { code: 'UNAVAILABLE' }]);
    expect([a.began, await a.journal()]).toEqual([['hang.try'], []]);

    await a.tercet.start();
    for (const id of ids) await a.tercet.cancel(id);
    expect(await a.tercet.transaction(() => a.debit(10))).toBe('held 10');
  });
});

describe('a service', () => {
  test('with no db starts transactions, and cannot have actions', async () => {
    const world = await World.create();
    const [shop, a] = [await world.service('shop'), await world.bank()];
    expect(await shop.transaction(() => remote(shop, a.tercet, () => a.debit(10)))).toBe('held 10');
    await refused(
      () => shop.action('step', { try: nothing, cancel: nothing }),
      'INVALID_ARGUMENT',
      /Give new Tercet\(\) a db/,
    );
  });

  test('takes an address, or a list in which it finds one that answers', async () => {
    const world = await World.create('sqlite', { listen: '127.0.0.1:0' });
    const gone = await world.addCoordinator({ listen: '127.0.0.1:0' });
    const addresses = [gone.address!, world.coordinator.address!];
    await gone.stop();
    const a = await world.bank();
    for (const coordinator of [addresses[1], addresses]) {
      const shop = await world.service('shop', { coordinator, connectTimeoutMs: 25_000 });
      const id = await shop.transaction(() =>
        remote(shop, a.tercet, () => a.debit(10)).then(() => shop.transactionId!),
      );
      await reaches(shop, id, 'confirmed');
    }
    expect(await a.account()).toEqual({ balance: 80, frozen: 0 });
  });
});
