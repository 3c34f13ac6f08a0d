import { built } from '../built.js';
import { post } from '../http.js';
import { type Bank, type Participant, type Transfer, WAITS } from './bank.js';

const { Tercet } = await built('runtime/index');

const HOLD_MS = 600_000;

export function tercetBank(bank: Bank, coordinator: string, groupConfirms: boolean): Participant {
  const { service, database, legs, payee } = bank;
  const tercet = new Tercet({ service, coordinator, db: database, ...WAITS });
  const debit = tercet.action('debit', legs.debit, { groupConfirms });
  const credit = tercet.action('credit', legs.credit, { groupConfirms });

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
    },
    wake: () => tercet.start(),
    rest: () => tercet.stop(),
  };
}
