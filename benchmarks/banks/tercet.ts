import { built } from '../built.js';
import { post } from '../http.js';
import { ACCOUNT_STEPS } from './accounts.js';
import { APPROVAL_TIMEOUT_MS, type Movement, type Bank, type Participant, type Transfer, WAITS } from './bank.js';
import { workflowRoutes } from './workflows.js';

const { Tercet } = await built('service/index');

const HOLD_MS = 600_000;

export function tercetBank(bank: Bank, coordinator: string, groupConfirms: boolean): Participant {
  const { service, database, legs, payee } = bank;
  const tercet = new Tercet({ service, coordinator, db: database, ...WAITS });
  const debit = tercet.action('debit', legs.debit, { groupConfirms });
  const credit = tercet.action('credit', legs.credit, { groupConfirms });
  tercet.step('deposit', ACCOUNT_STEPS.credit);
  const withdraw = { name: 'withdraw', ...ACCOUNT_STEPS.debit } as const;
  const deposit = { name: 'deposit', service: 'bank-b' } as const;
  const approval = { name: 'approval', signal: true, timeoutMs: APPROVAL_TIMEOUT_MS } as const;
  const move = tercet.saga<Movement>('move', [withdraw, deposit]);
  const moveIfApproved = tercet.saga<Movement>('move-if-approved', [withdraw, approval, deposit]);

  async function reserve({ from, to, amount }: Transfer): Promise<void> {
    await debit(from, amount);
    await (payee ? tercet.call((headers) => post(payee, '/credit', [to, amount], headers)) : credit(to, amount));
  }

  return {
    routes: {
      '/transfer': (transfer: Transfer) =>
        tercet.transaction(() => reserve(transfer), { key: transfer.key, wait: transfer.wait }),
      '/credit': ([to, amount]: [number, number], { headers }) => tercet.join(headers, () => credit(to, amount)),
      '/prepare': async (transfer: Transfer) =>
        (await tercet.prepare(() => reserve(transfer), { key: transfer.key, holdMs: HOLD_MS })).transactionId,
      '/saga': async ({ key, wait, ...movement }: Transfer) => {
        await (wait === 'settled' ? move(movement, { key, wait }) : move.start(movement, { key }));
      },
      ...workflowRoutes(tercet),
      '/await-approval': async ({ key, from, to, amount }: Transfer) =>
        (await moveIfApproved.start({ from, to, amount }, { key })).transactionId,
      '/approve': async (id: string) => {
        await tercet.signal(id, 'approval');
        await moveIfApproved.result(id);
      },
    },
    wake: () => tercet.start(),
    rest: () => tercet.stop(),
  };
}
