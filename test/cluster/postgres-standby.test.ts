import { expect, onTestFinished, test } from 'vitest';
import { openLog } from '../conformance/log-fixtures.js';
import {
  allConfirmed,
  expectEffects,
  startEngine,
  startService,
  startTraffic,
  untilStored,
} from '../coordinator-support/real-world.js';
import { POSTGRES_PAIR_PROGRAMS, startPostgresPair, startServer } from '../support/servers/index.js';
import { describeNeeding } from '../support/suites.js';

describeNeeding(POSTGRES_PAIR_PROGRAMS, 'a log on PostgreSQL with a synchronous standby', () => {
  test(
    'loses no acknowledged decision when the primary is killed and the standby promoted',
    { timeout: 180_000 },
    async () => {
      const [pair, files] = [await startPostgresPair(), await startServer('sqlite')];
      onTestFinished(() => pair.stop().then(() => files.stop()));
      const store = (await pair.createDatabase()).url;
      const neverStuck = { retryMax: 1_000_000 };
      const coordinators = [await startEngine(store, neverStuck), await startEngine(store, neverStuck)] as const;
      const shop = await startService('shop', (await files.createDatabase()).url, coordinators[0]);
      const stock = await startService('stock', (await files.createDatabase()).url, coordinators[1]);

      // Until the promotion no confirm succeeds here, so that only the log knows of the decisions.
      stock.before.confirm = () => Promise.reject(new Error('not yet'));
      const ids: string[] = [];
      const traffic = startTraffic(
        async (label) => ids.push(await shop.transfer(stock, label, { key: label, wait: 'decided' })),
        4,
      );
      await traffic.flows(8);
      await pair.failOver();
      expect(Object.values(await stock.effects())).not.toContain('try confirm');
      delete stock.before.confirm;
      await traffic.flows();

      const effects = allConfirmed(await traffic.stop());
      const log = await openLog(store);
      for (const id of ids) await untilStored(log, id, 'confirmed');
      for (const service of [shop, stock]) await expectEffects(service, effects);
    },
  );
});
