// The demo: a payment notifies accounting through the message service. The code to copy is payments.ts and accounting.ts.
import assert from 'node:assert/strict';
import type { MessageInfo, MessageState } from 'tercet/messaging';
import { until } from '../support/child.js';
import { MessageStage, reaches } from '../support/message-stage.js';
import { check, dollars, tell } from '../support/story.js';
import type { Roles } from './demo/services.js';
import type { Payment } from './payments.js';

const QUEUE = 'payment.made';

const script = new URL('demo/services.js', import.meta.url);
const stage = new MessageStage<Roles>('payment', 'A payment notifies accounting, through crashes.', script);

await stage.perform(async () => {
  await stage.open(['payments', 'accounting'], 'A coordinator, a payment service and an accounting service');
  const messages = await stage.startMessageService({ TERCET_SENDS_MAX: '3' });
  let [payments, accounting] = await Promise.all([stage.startService('payments'), stage.startService('accounting')]);
  const paymentOf = (number: number): Payment => ({ id: stage.id(`p${number}`), cents: number * 10_00 });
  const [plain, committed, rolledBack, lost] = [paymentOf(1), paymentOf(2), paymentOf(3), paymentOf(4)];

  async function crashWhilePaying(payment: Payment, moment: 'before commit' | 'after commit', end: MessageState) {
    await payments.ask.crashAt(moment);
    await assert.rejects(payments.ask.pay(payment), /exited with SIGKILL/);
    await reaches(messages, payment.id, 'prepared');
    payments = await stage.startService('payments');
    await reaches(messages, payment.id, end);
  }

  /** The demo can drop what a broker delivers. The coordinator's queue it empties while accounting is down. */
  async function loseEveryCopy(payment: Payment): Promise<MessageInfo> {
    await (stage.broker ? accounting.ask.lose(payment.id) : accounting.stop());
    await payments.ask.pay(payment);
    const dead = await reaches(messages, payment.id, 'dead');
    if (stage.broker) {
      await until('the last copy to be lost', async () => (await accounting.ask.lost()) >= dead.sendCount);
      await accounting.ask.lose(undefined);
    } else {
      await messages.unsubscribe('demo-accounting', QUEUE);
      accounting = await stage.startService('accounting');
    }
    return dead;
  }

  await payments.ask.pay(plain);
  await reaches(messages, plain.id, 'acknowledged');
  tell('A payment', `${dollars(plain.cents)} is paid. Accounting books it, and its message is acknowledged.`);

  await crashWhilePaying(committed, 'after commit', 'acknowledged');
  tell(
    'Killed after commit',
    `${dollars(committed.cents)} is paid, and the producer dies before confirming. The check-back finds the commit, and the message is sent.`,
  );

  await crashWhilePaying(rolledBack, 'before commit', 'discarded');
  tell(
    'Killed before commit',
    `The producer dies while paying ${dollars(rolledBack.cents)}. The check-back finds no commit, and the message is discarded.`,
  );

  const { sendCount } = await loseEveryCopy(lost);
  check('The entries for a dead message', await accounting.db('entry').where({ payment_id: lost.id }), []);
  check('The dead messages that were resent', await messages.resendDead(QUEUE), 1);
  await reaches(messages, lost.id, 'acknowledged');
  tell(
    'A dead message',
    `${dollars(lost.cents)} is paid, but all ${sendCount} copies of its message are lost, and it goes dead. An operator resends it, and it is booked.`,
  );

  await Promise.all([payments.stop(), accounting.stop()]);
  const made = [plain, committed, lost];
  check('The payments', await payments.db('payment').orderBy('id'), made);
  check('The entries', await accounting.db('entry').select('payment_id as id', 'cents').orderBy('payment_id'), made);
  const total = dollars(made.reduce((sum, { cents }) => sum + cents, 0));
  console.log(`\nThe databases agree: 3 payments of ${total} in all, each booked once.`);
});
