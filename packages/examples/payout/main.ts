// The demo: a payout waits, loops and asks for approval, while it is killed. The code to copy is marketplace.ts.
import assert from 'node:assert/strict';
import { until } from '../support/child.js';
import { MessageStage } from '../support/message-stage.js';
import { check, dollars, tell } from '../support/story.js';
import type { Roles } from './demo/services.js';

const script = new URL('demo/services.js', import.meta.url);
const stage = new MessageStage<Roles>('payout', 'A workflow pays the sellers of an order.', script, {
  hasMessages: false,
});

await stage.perform(async () => {
  await stage.open(['marketplace', 'office'], 'A coordinator, a marketplace and a back office');
  await stage.startCoordinator();
  const office = await stage.startService('office');
  let marketplace = await stage.startService('marketplace');
  await marketplace.db('seller').insert(['books', 'lamps', 'rugs'].map((name) => ({ name, cents: 0 })));
  const balances = (): Promise<number[]> => marketplace.db('seller').orderBy('name').pluck<number[]>('cents');

  const shares = [
    { id: 's1', seller: 'books', cents: 40_00 },
    { id: 's2', seller: 'lamps', cents: 900_00 },
    { id: 's3', seller: 'rugs', cents: 700_00 },
  ];
  const runId = await marketplace.ask.deliver({ id: 'o1', shares });
  await marketplace.kill();
  tell(
    'A delivery',
    'An order has three sellers. Its payout is to wait 14 days, which the demo cuts short. The marketplace is killed just after its commit.',
  );

  marketplace = await stage.startService('marketplace');
  await until('the first seller to be paid', async () => (await balances())[0] === 40_00);
  tell(
    'A small share',
    `A new process takes over. After the wait it pays ${dollars(40_00)} for the books, and asks for approval of the lamps.`,
  );

  await Promise.all([marketplace.kill(), stage.coordinator.kill()]);
  await stage.startCoordinator();
  await office.ask.decide(runId, 's3', false);
  await office.ask.decide(runId, 's2', true);
  marketplace = await stage.startService('marketplace');
  const total = await marketplace.ask.paidOut('o1');
  tell(
    'Two approvals',
    `The marketplace and the coordinator are killed. The office refuses the rugs before it is asked, and approves the lamps. ${dollars(total)} is paid in all.`,
  );

  await marketplace.ask.deliver({ id: 'o2', shares: [shares[0]!, { id: 's4', seller: 'nobody', cents: 10_00 }] });
  await assert.rejects(marketplace.ask.paidOut('o2'), /there is no seller nobody/);
  tell(
    'A failed step',
    'Another order pays for books, and then names an unknown seller. The first payment is taken back.',
  );

  await Promise.all([marketplace.stop(), office.stop()]);
  check('The total', total, 940_00);
  check('The balances', await balances(), [40_00, 900_00, 0]);
  console.log('\nThe databases agree: each approved share was paid once, and nothing of the failed order is left.');
});
