import { expect, onTestFinished, test } from 'vitest';
import { Coordinator } from 'tercet/coordinator';
import { recorder } from '../coordinator-support/recorder.js';
import { newDatabase, serve, startService } from '../coordinator-support/real-world.js';
import { describeEngines } from '../support/databases.js';
import { spawnNode } from '../support/process.js';
import { refused } from '../support/world.js';
import { defineBank, defineShop } from './shop.js';
import { hold } from './steps.js';

const DOOMED = new URL('doomed.ts', import.meta.url);
const order = { key: 'order' };

// Processes are slow to start, and the other suites cover every database's barrier.
describeEngines(
  'a saga survives kill -9',
  (engine) => {
    async function setUp() {
      const [store, shop, bank] = [await newDatabase(engine), await newDatabase(engine), await newDatabase(engine)];
      const coordinator = new Coordinator({ store, listen: '127.0.0.1:0', logger: recorder(), drainMs: 200 });
      onTestFinished(() => coordinator.stop());
      await coordinator.start();
      const urls = { shop, bank };
      const address = coordinator.address!;
      return {
        start: (name: keyof typeof urls) => startService(name, urls[name], address),
        async die(name: keyof typeof urls, ...how: string[]) {
          const child = spawnNode(DOOMED, [name, urls[name], address, ...how]);
          onTestFinished(() => child.kill());
          expect(await child.waitForExit()).toMatchObject({ signal: 'SIGKILL' });
        },
      };
    }

    test('of its initiator in the middle of a step, and goes on', async () => {
      const { start, die } = await setUp();
      await die('shop', 'lock.try', 'before');
      const [shop, bank] = [await start('shop'), await start('bank')];
      expect(await shop.effects()).toEqual({});
      defineBank(bank);
      expect(await defineShop(shop).result(order)).toEqual({ lock: 'lock', pay: 'pay', ship: 'ship' });
      expect([await shop.effects(), await bank.effects()]).toEqual([{ lock: 'try', ship: 'try' }, { pay: 'try' }]);
    });

    test("of a step's service just after the step commits, and just after its compensation does", async () => {
      const { start, die } = await setUp();
      const shop = await start('shop');
      const buy = defineShop(shop);
      await buy.start({ fails: 'ship' }, order);
      await die('bank', 'pay.try', 'after');
      await die('bank', 'pay.cancel', 'after');
      const bank = await start('bank');
      expect([await shop.effects(), await bank.effects()]).toEqual([{ lock: 'try' }, { pay: 'try cancel' }]);
      defineBank(bank);
      await refused(buy.result(order, { wait: 'settled' }), 'TRANSACTION_CANCELLED', /ship.*refused/);
      expect([await shop.effects(), await bank.effects()]).toEqual([{ lock: 'try cancel' }, { pay: 'try cancel' }]);
    });

    test('of the coordinator while a step runs, and its caller gets the results', async () => {
      const store = await newDatabase(engine);
      const env = { TERCET_LEASE: '500ms' };
      const { child, port, address } = await serve(store, { env });
      const shop = await startService('shop', await newDatabase(engine), address);
      const bank = await startService('bank', await newDatabase(engine), address);
      const paying = hold();
      defineBank(bank, paying.hook);
      const bought = defineShop(shop)({});
      await paying.reached;
      await child.kill();
      paying.release();
      await serve(store, { port, env });
      expect(await bought).toEqual({ lock: 'lock', pay: 'pay', ship: 'ship' });
      expect([await shop.effects(), await bank.effects()]).toEqual([{ lock: 'try', ship: 'try' }, { pay: 'try' }]);
    });
  },
  ['sqlite', 'mysql'],
);
