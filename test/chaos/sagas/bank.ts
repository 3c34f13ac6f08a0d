// One instance of a bank whose transfers are sagas. Every run and compensation writes an entry with no unique constraint.
import { writeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Knex } from 'knex';
import { type Saga, type StepHandle, type StepHandlers, TercetError } from 'tercet';
import { config, serve, tercet } from '../service.js';
import { answerFor, Refusal, statusOf } from '../transfers/answer.js';
import type { Payment } from '../transfers/load.js';
import type { Phase, Terms } from './checker.js';

export interface SagaBankConfig {
  otherBank: string;
  approvalTimeoutMs: number;
  form: 'list' | 'code';
}

type Order = Payment & Terms;
type Tx = Knex.Transaction;

/** The share of the runs of the last step that throw, and have to be retried. */
const NOTIFY_FAILURE_SHARE = 0.05;

const { otherBank, approvalTimeoutMs, form } = config as typeof config & SagaBankConfig;

function dieIfDoomed(tx: Tx, place: string, number: string): void {
  const die = (): void => {
    writeSync(1, `\ndying in ${number} as ${process.pid}\n`);
    process.kill(process.pid, 'SIGKILL');
  };
  if (process.env.DIE_AT === `${place} before`) die();
  // This hears of the commit before Tercet does, so the outcome never leaves.
  if (process.env.DIE_AT === `${place} after`) tx.executionPromise.then(die, () => {});
}

/** Gives the entry's stamp, which is from a clock that all processes share and that never goes back. */
async function post(
  tx: Tx,
  step: string,
  phase: Phase,
  { number }: Order,
  account: number,
  cents: number,
): Promise<number> {
  const stamp = Number(process.hrtime.bigint() / 1_000n);
  await tx('entry').insert({ transfer: number, account, cents, step, phase, stamp, pid: process.pid });
  if (cents !== 0) {
    const least = phase === 'run' ? -cents : Number.MIN_SAFE_INTEGER;
    const found: unknown = await tx('account')
      .where({ id: account })
      .whereRaw(`balance >= ${least}`)
      .increment('balance', cents);
    if (!found) throw new Refusal('no such account, or insufficient funds');
  }
  dieIfDoomed(tx, `${step} ${phase}`, number);
  return stamp;
}

function moving(
  step: string,
  move: (order: Order) => [account: number, cents: number],
): Record<Phase, (tx: Tx, order: Order) => Promise<number>> {
  return {
    run: (tx, order) => post(tx, step, 'run', order, ...move(order)),
    compensate: (tx, order) => post(tx, step, 'compensate', order, move(order)[0], -move(order)[1]),
  };
}

tercet.step(
  'credit',
  moving('credit', ({ to, cents }) => [to, cents]),
);
tercet.step('clear', {
  async run(tx: Tx, order: Order) {
    if (order.blocked) throw new Refusal('blocked');
    return post(tx, 'clear', 'run', order, order.to, 0);
  },
});

const debit = { name: 'debit', ...moving('debit', ({ from, cents, fee }) => [from, -cents - fee]) };
const fee = { name: 'fee', ...moving('fee', (order) => [order.agent, order.fee]) };
const feeAndCredit = [fee, { name: 'credit', service: otherBank }];
const approval = { name: 'approval', signal: true as const, timeoutMs: approvalTimeoutMs };
const clear = { name: 'clear', service: otherBank, pointOfNoReturn: true };
const notify = {
  name: 'notify',
  run(tx: Tx, order: Order): Promise<number> {
    if (Math.random() < NOTIFY_FAILURE_SHARE) throw new Error('failing on purpose');
    return post(tx, 'notify', 'run', order, order.from, 0);
  },
};

function asLists(): [Saga<Order>, Saga<Order>] {
  return [
    tercet.saga<Order>('transfer', [debit, feeAndCredit, clear, notify]),
    tercet.saga<Order>('approved-transfer', [debit, feeAndCredit, approval, clear, notify]),
  ];
}

function asCode(): [Saga<Order>, Saga<Order>] {
  const offer = ({ name, ...handlers }: { name: string } & StepHandlers<Tx, Order>): StepHandle<Order> =>
    tercet.step(name, handlers);
  const own = { debit: offer(debit), fee: offer(fee), notify: offer(notify) };
  const transfer = tercet.workflow('transfer', async (flow, order: Order) => {
    const stamps: Record<string, unknown> = { debit: await flow.step(own.debit, order) };
    const credit = { service: otherBank, step: 'credit' };
    [stamps.fee, stamps.credit] = await Promise.all<unknown>([flow.step(own.fee, order), flow.step(credit, order)]);
    if (order.approveAfterMs !== undefined) {
      stamps.approval = await flow.signal('approval', { timeoutMs: approvalTimeoutMs });
      if (!stamps.approval) throw new Refusal('not approved');
      await flow.sleep(1);
    }
    stamps.clear = await flow.step({ service: otherBank, step: 'clear' }, order, { pointOfNoReturn: true });
    stamps.notify = await flow.step(own.notify, order);
    return stamps;
  });
  return [transfer, transfer];
}

const [plain, approved] = form === 'code' ? asCode() : asLists();

async function send(order: Order): Promise<unknown> {
  const { number: key, timeoutMs, approveAfterMs } = order;
  if (approveAfterMs === undefined) return plain(order, { key, timeoutMs });
  await approved.start(order, { key, timeoutMs });
  if (approveAfterMs !== null) {
    await sleep(approveAfterMs);
    // One that is late or lost shows in the result.
    await tercet.signal({ key }, 'approval', key).catch(() => {});
  }
  return approved.result({ key }).catch((cause: unknown) => {
    if (cause instanceof TercetError && cause.code === 'TRANSACTION_CANCELLED') throw cause;
    throw new TercetError('OUTCOME_UNKNOWN', `It has started: ${String(cause)}`);
  });
}

await tercet.start();
serve(async ({ url }, body) => {
  try {
    return url === '/status'
      ? await statusOf(body as string)
      : `confirmed ${JSON.stringify(await send(body as Order))}`;
  } catch (error) {
    return answerFor(error);
  }
});
