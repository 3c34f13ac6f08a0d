// Real packets, lost in silence and in one direction. Each cut is still in place when the work must have resumed.
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { hasCode } from '../../packages/kit/errors.js';
import {
  allConfirmed,
  expectEffects,
  newDatabase,
  serve,
  startEngine,
  startService,
  startTraffic,
} from '../coordinator-support/real-world.js';
import { whyEngineUnavailable, whyProgramsUnavailable } from '../support/availability.js';
import { DIRECTIONS, forward, openNamespace, whyNoNamespaces } from '../support/namespace.js';
import { freePort, LOOPBACK } from '../support/ports.js';
import { TERCET_COMMAND, TestProcess } from '../support/process.js';
import { GALERA_PROGRAMS, startGalera } from '../support/servers/index.js';
import { describeUnless } from '../support/suites.js';

const LONG = { timeout: 240_000 };
/** As docs/deployment.md has it. */
const RESUMES_WITHIN_MS = 15_000;

type Service = Awaited<ReturnType<typeof startService>>;

async function expectToResume([shop, stock]: [Service, Service], cut: () => () => void) {
  const cancelled: Record<string, string> = {};
  const traffic = startTraffic((label) =>
    shop.transfer(stock, label, { key: label }).catch((error: unknown) => {
      // A join's report that was lost with the coordinator may be sent again too late for the commit.
      if (!hasCode(error, 'TRANSACTION_CANCELLED') || !error.message.includes('no join that ended well')) throw error;
      cancelled[label] = 'try cancel';
    }),
  );
  await traffic.flows();
  const [mend, cutMs] = [cut(), performance.now()];
  await traffic.flows(100);
  const tookMs = performance.now() - cutMs;
  console.log(`Work flowed again after ${Math.round(tookMs)} ms.`);
  const effects = { ...allConfirmed(await traffic.stop()), ...cancelled };
  for (const service of [shop, stock]) await expectEffects(service, effects);
  expect(tookMs).toBeLessThan(RESUMES_WITHIN_MS);

  // What was held up now arrives, late.
  mend();
  await shop.transfer(stock, 'last', { key: 'last' });
  for (const service of [shop, stock]) await expectEffects(service, { ...effects, ...allConfirmed(['last']) });
}

describeUnless(whyNoNamespaces() ?? whyEngineUnavailable('postgres'), 'a coordinator on default settings', () => {
  const cuts = (['services', 'log'] as const).flatMap((side) =>
    DIRECTIONS.map((direction) => [side, direction] as const),
  );
  test.each(cuts)('that loses packets of its %s %s is left for another', LONG, async (side, direction) => {
    const namespace = await openNamespace();
    const links = { services: namespace.link(), log: namespace.link() };
    const store = new URL(await newDatabase('postgres'));
    await forward(links.log.outside, Number(store.port), { host: LOOPBACK, port: Number(store.port) });
    const [address, sparePort] = [`${links.services.inside}:7091`, await freePort()];
    const flags = [
      '--store',
      store.href.replace(LOOPBACK, links.log.outside),
      '--listen',
      address,
      '--admin',
      'off',
      '--insecure',
    ];
    const [enter = '', ...args] = [
      ...namespace.enter,
      process.execPath,
      fileURLToPath(TERCET_COMMAND),
      'serve',
      ...flags,
    ];
    const coordinator = new TestProcess(enter, args);
    onTestFinished(() => coordinator.kill());
    await coordinator.waitForLine('"msg":"listening"');

    // The other starts only once both services have their streams.
    const start = async (name: string) =>
      startService(name, await newDatabase('postgres'), [address, `${LOOPBACK}:${sparePort}`]);
    const services = await Promise.all([start('shop'), start('stock')]);
    await serve(store.href, { port: sparePort });
    await expectToResume(services, () => links[side].cut(direction));
  });
});

describeUnless(whyNoNamespaces() ?? whyProgramsUnavailable(GALERA_PROGRAMS), 'a Galera node', () => {
  test.each(DIRECTIONS)(
    "that loses the cluster's packets %s is left by its coordinator's services",
    LONG,
    async (direction) => {
      const namespace = await openNamespace();
      const link = namespace.link();
      const cluster = await startGalera({}, { ...link, enter: namespace.enter, forward });
      onTestFinished(() => cluster.stop());
      const { urls } = await cluster.createDatabase();
      const [spare, doomed] = await Promise.all([startEngine(urls[0]), startEngine(urls[2])]);
      let settled = false;
      const ways = [
        doomed,
        { label: 'spare', connect: (receiver: never) => (settled ? spare : doomed).connect(receiver) },
      ];
      const start = async (name: string) => startService(name, (await cluster.createDatabase()).urls[1], ways);
      const services: [Service, Service] = [await start('shop'), await start('stock')];
      settled = true;
      await expectToResume(services, () => link.cut(direction));
    },
  );
});
