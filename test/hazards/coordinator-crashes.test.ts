import { expect, onTestFinished, test } from 'vitest';
import { openLog } from '../conformance/log-fixtures.js';
import {
  expectEffects,
  newDatabase,
  proxyTo,
  serve,
  startEngine,
  startService,
  untilStored,
} from '../coordinator-support/real-world.js';
import { stored } from '../coordinator-support/scripted.js';
import { describeEngines } from '../support/databases.js';
import { spawnNode } from '../support/process.js';
import { startServer } from '../support/servers/index.js';
import { gate, until } from '../support/wait.js';

const DOOMED_SERVICE = new URL('../coordinator-support/doomed-service.ts', import.meta.url);
const MINUTE_MS = 60_000;
/** Time enough for two tries on a busy machine. */
const TIMEOUT_MS = 3_000;

describeEngines('crashes', (engine) => {
  async function setUp(env?: NodeJS.ProcessEnv) {
    const [store, url] = [await newDatabase(engine), await newDatabase(engine)];
    const coordinator = await serve(store, { env });
    return { store, url, coordinator, log: await openLog(store) };
  }

  /** Runs the service "shop" until it dies at the point, and gives its transaction as the log then held it. */
  async function dieAt(point: string, timeoutMs: number) {
    const world = await setUp();
    const child = spawnNode(DOOMED_SERVICE, [point, world.url, world.coordinator.address, `${timeoutMs}`]);
    onTestFinished(() => child.kill());
    if (point !== 'atTryCommit') await child.waitForLine('ready to be killed').then(() => child.kill());
    expect(await child.waitForExit()).toMatchObject({ signal: 'SIGKILL' });
    const [id] = await world.log.findKeys([{ service: 'shop', key: 'doomed' }]);
    return { ...world, id: id!, atDeath: await stored(world.log, id!) };
  }

  test('the tries of an initiator that is killed are all cancelled at the deadline', async () => {
    const { url, coordinator, log, id } = await dieAt('afterTries', TIMEOUT_MS);
    const shop = await startService('shop', url, coordinator.address);
    await untilStored(log, id, 'cancelled');
    expect(await shop.effects()).toEqual({ first: 'try cancel', second: 'try cancel' });
    const { reason, finishedMs, deadlineMs } = (await stored(log, id))!;
    expect(reason).toMatchObject({ kind: 'timeout', service: 'shop' });
    expect(finishedMs).toBeGreaterThanOrEqual(deadlineMs);
  });

  test('when a process is killed just after a try commits, the log holds the branch, and it is cancelled', async () => {
    const { url, coordinator, atDeath } = await dieAt('atTryCommit', MINUTE_MS);
    expect(atDeath).toMatchObject({ status: 'trying', branches: [{ service: 'shop', action: 'reserve' }] });
    const shop = await startService('shop', url, coordinator.address);
    expect(await shop.effects()).toEqual({ first: 'try' });
    await shop.tercet.cancel({ key: 'doomed' }, { wait: 'settled' });
    expect(await shop.effects()).toEqual({ first: 'try cancel' });
  });

  test('a participant that restarts on another address receives its pending phase two', async () => {
    const { url, coordinator, log, id, atDeath } = await dieAt('inConfirm', MINUTE_MS);
    expect(atDeath?.status).toBe('confirming');
    const shop = await startService('shop', url, (await proxyTo(coordinator.port)).address);
    await untilStored(log, id, 'confirmed');
    expect(await shop.effects()).toEqual({ first: 'try confirm', second: 'try confirm' });
  });

  test('when the coordinator is killed and restarted, participants reconnect and announce themselves again', async () => {
    const { store, url, coordinator } = await setUp();
    const shop = await startService('shop', url, coordinator.address);
    shop.before.confirm = () => Promise.reject(new Error('not yet'));
    await shop.tercet.transaction(() => shop.reserve('decided before'), { wait: 'decided' });
    await shop.tercet.transaction(async () => {
      await coordinator.child.kill();
      delete shop.before.confirm;
      await Promise.all([shop.reserve('begun before'), serve(store, { port: coordinator.port })]);
    });
    await expectEffects(shop, { 'decided before': 'try confirm', 'begun before': 'try confirm' });
  });

  // The test servers run at +05:45.
  test('processes and the database in different time zones keep the same deadlines', async () => {
    const { store, url, coordinator, log } = await setUp({ TZ: 'Pacific/Kiritimati' });
    const west = await serve(store, { env: { TZ: 'America/Anchorage' } });
    for (const [index, { address }] of [coordinator, west].entries()) {
      const shop = await startService(`shop-${index}`, url, address);
      const hold = async (holdMs: number) => (await shop.tercet.prepare(() => {}, { holdMs })).transactionId;
      const [long, brief] = [await hold(10 * MINUTE_MS), await hold(100)];
      await untilStored(log, brief, 'cancelled');
      const { status, holdUntilMs } = (await stored(log, long))!;
      expect(status).toBe('prepared');
      expect(Math.abs(holdUntilMs! - Date.now() - 10 * MINUTE_MS)).toBeLessThan(MINUTE_MS);
    }
  });
});

describeEngines(
  'an outage of the log',
  (engine) => {
    test(
      'during phase two leaves the decision standing, and it finishes when the database is back',
      { timeout: 180_000 },
      async () => {
        const server = await startServer(engine);
        onTestFinished(() => server.stop());
        const store = (await server.createDatabase()).url;
        const coordinator = await startEngine(store, { leaseMs: 500 });
        const shop = await startService('shop', await newDatabase(engine), coordinator);
        const logIsDown = gate();
        shop.before.confirm = () => logIsDown.promise;
        const reserveTwice = () => shop.reserve('first').then(() => shop.reserve('second'));
        await shop.tercet.transaction(reserveTwice, { key: 'order', wait: 'decided' });

        await server.kill();
        logIsDown.open();
        await until(() => !coordinator.ready, 'the coordinator to notice');
        expect((await shop.effects()).second).toBe('try');

        await server.restart();
        await shop.tercet.confirm({ key: 'order' }, { wait: 'settled' });
        expect(await shop.effects()).toEqual({ first: 'try confirm', second: 'try confirm' });
      },
    );
  },
  ['mysql', 'mariadb', 'postgres'],
);

// Keepalive never touches the log, so one database serves for all.
describeEngines(
  'a connection that goes silent without closing',
  (engine) => {
    test('is ended by keepalive, and its work is sent elsewhere', async () => {
      const [store, url] = [await newDatabase(engine), await newDatabase(engine)];
      // Neither the lease nor the work's timeout can end within the test.
      const coordinator = await serve(store, { env: { TERCET_LEASE: '1h', TERCET_WORK_TIMEOUT: '1h' } });
      const [proxy, log] = [await proxyTo(coordinator.port), await openLog(store)];
      const silent = await startService('shop', url, proxy.address);
      const { transactionId } = await silent.tercet.prepare(() => silent.reserve('order'), { holdMs: MINUTE_MS });
      const decider = await startService('shop', await newDatabase(engine), coordinator.address);

      proxy.stall();
      await decider.tercet.confirm(transactionId, { wait: 'decided' });
      expect((await stored(log, transactionId))?.work[0]?.lease).toBeDefined();
      const healthy = await startService('shop', url, coordinator.address);
      await untilStored(log, transactionId, 'confirmed');
      expect(await healthy.effects()).toEqual({ order: 'try confirm' });
    });
  },
  ['sqlite'],
);
