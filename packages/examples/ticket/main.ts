// The demo: buying a ticket as a saga, in both styles. The code to copy is the other files in this folder.
import { MessageStage } from '../support/message-stage.js';
import { check, dollars, tell } from '../support/story.js';
import { audit } from './demo/audit.js';
import type { Roles } from './demo/services.js';
import { SERVICES, STYLES, Theatre } from './demo/theatre.js';
import type { Outcome } from './orders.js';

const PRICE_CENTS = 45_00;
const OPENING_CENTS = { ann: 100_00, bob: 100_00, cy: 5_00 };
const HAPPY_PATH = ['order:new', 'order:locked', 'order:pay', 'order:ticket_move', 'order:finish'];

const script = new URL('demo/services.js', import.meta.url);
const stage = new MessageStage<Roles>('ticket', 'Buying a ticket as a saga, choreographed and orchestrated.', script);

async function play(theatre: Theatre): Promise<void> {
  const { dbs } = theatre;
  const choreographed = theatre.style === 'choreographed';
  await dbs.ticket('seat').insert(['A1', 'A2'].map((id) => ({ id, cents: PRICE_CENTS })));
  await dbs.user('deposit').insert(Object.entries(OPENING_CENTS).map(([buyer, cents]) => ({ buyer, cents })));

  async function ends(id: string, outcome: Outcome, payment: 'paid' | 'refunded' | undefined, story: string) {
    check(`The status of order ${id}`, await theatre.statusOf(id), outcome);
    const payments = dbs.user('payment').where({ order_id: id }).whereNot({ state: 'void' });
    check(`The payment of order ${id}`, (await payments.pluck<string[]>('state'))[0], payment);
    check('Disagreements between the databases', await audit(dbs, OPENING_CENTS), []);
    tell(`  ${outcome}`, story);
  }

  const sold = await theatre.buy('ann', 'A1');
  if (choreographed) check('The messages, by cause', await theatre.trail(sold), HAPPY_PATH);
  const path = choreographed ? HAPPY_PATH.join(', ') : 'create, lock, pay, move, finish';
  await ends(sold, 'FINISH', 'paid', `ann buys seat A1 for ${dollars(PRICE_CENTS)}: ${path}.`);

  await ends(await theatre.buy('bob', 'A1'), 'TICKET_LOCK_FAIL', undefined, 'bob asks for the same seat.');
  await ends(await theatre.buy('cy', 'A2'), 'NOT_ENOUGH_DEPOSIT', undefined, 'cy cannot pay for A2. It is unlocked.');

  await ends(
    await theatre.buyTooSlowly('bob', 'A2', 'lock'),
    'TIMEOUT',
    undefined,
    `bob asks for A2, and the lock stalls. The late ${choreographed ? 'order:locked' : 'lock'} does not revive the order, and he is not charged.`,
  );
  await ends(
    await theatre.buyTooSlowly('bob', 'A2', 'handOver'),
    'TIMEOUT',
    'refunded',
    `He tries again and pays, and the hand-over stalls. The late ${choreographed ? 'order:finish' : 'move'} does not revive the order: A2 is free again, and he is refunded.`,
  );

  await theatre.close();
  check('Disagreements between the databases', await audit(dbs, OPENING_CENTS), []);
  check('The owners', await dbs.ticket('seat').orderBy('id').pluck('owner'), ['ann', null]);
}

await stage.perform(async () => {
  const databases = STYLES.flatMap((style) => SERVICES.map((service) => `${style}_${service}`));
  await stage.open(databases, 'An order, a ticket and a user service');
  for (const style of STYLES) {
    // With a broker, the choreographed services have no coordinator at all.
    if (!stage.coordinator && (style === 'orchestrated' || !stage.broker)) await stage.startCoordinator();
    console.log(`The ${style} saga`);
    await play(await Theatre.open(stage, style));
    console.log();
  }
  console.log('The databases agree, in both styles: ann owns A1 and paid once, nobody else paid, and no lock remains.');
});
