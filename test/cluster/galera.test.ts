import { afterAll, beforeAll, test } from 'vitest';
import { raceAtTheBarrier, raceForKeys, raceRegistrationsAgainstDecisions } from '../coordinator-support/races.js';
import {
  allConfirmed,
  expectEffects,
  startEngine,
  startService,
  startTraffic,
} from '../coordinator-support/real-world.js';
import { testBusesOnGalera } from '../messaging/galera.js';
import { GALERA_PROGRAMS, type GaleraCluster, startGalera } from '../support/servers/index.js';
import { describeNeeding } from '../support/suites.js';

const CLUSTER_START_TIMEOUT_MS = 240_000;

describeNeeding(GALERA_PROGRAMS, 'on three Galera nodes', () => {
  let cluster: GaleraCluster;
  beforeAll(async () => void (cluster = await startGalera()), CLUSTER_START_TIMEOUT_MS);
  afterAll(() => cluster.stop());

  async function startThree() {
    const { urls } = await cluster.createDatabase();
    return Promise.all([startEngine(urls[0]), startEngine(urls[1]), startEngine(urls[2])]);
  }

  test('a registration that races the decision is never unseen', async () => {
    await raceRegistrationsAgainstDecisions(await startThree());
  });

  test('a key that all race for has one holder', async () => {
    await raceForKeys(await startThree());
  });

  test('the barrier holds between instances on different nodes', async () => {
    const [first, second, third] = await startThree();
    const shop = await startService('shop', (await cluster.createDatabase()).url, first);
    const { urls } = await cluster.createDatabase();
    const one = await startService('stock', urls[0], first);
    await cluster.waitUntilSynced();
    const others = [await startService('stock', urls[1], second), await startService('stock', urls[2], third)];
    await raceAtTheBarrier(shop, [one, ...others]);
  });

  testBusesOnGalera(() => cluster);

  // Last, since the node stays lost.
  test('when a node is lost its services move on, and every transfer is applied once', async () => {
    const [first, second, doomed] = await startThree();
    let settled = false;
    // Until both services have settled, every way leads to the coordinator on the doomed node.
    const waysVia = (spare: typeof first) => [
      doomed,
      { label: 'spare', connect: (receiver: never) => (settled ? spare : doomed).connect(receiver) },
    ];
    const shop = await startService('shop', (await cluster.createDatabase()).urls[0], waysVia(first));
    const stock = await startService('stock', (await cluster.createDatabase()).urls[1], waysVia(second));
    settled = true;
    const traffic = startTraffic((label) => shop.transfer(stock, label, { key: label }));
    await traffic.flows();

    await cluster.nodes[2].kill();
    await cluster.waitUntilSynced();
    await traffic.flows();
    const effects = allConfirmed(await traffic.stop());
    for (const service of [shop, stock]) await expectEffects(service, effects);
  });
});
