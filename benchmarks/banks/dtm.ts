// TCC and sagas under DTM. As with Tercet, bank A runs its own try in process and makes one call to bank B, and the
// server calls both steps of a saga.
import { post } from '../http.js';
import { type Bank, type Participant, type Phase, type Side, type Transfer, WAITS } from './bank.js';
import { type Branch, grpcLink, httpLink } from './dtm-links.js';
import { createMarks, type MarkedStep } from './marks.js';

const SIDES = ['debit', 'credit'] as const;

export async function dtmBank(bank: Bank, url: string): Promise<Participant> {
  const { legs, payee } = bank;
  const marks = await createMarks(bank);

  function run(branch: Branch, phase: Phase): Promise<void> {
    return marks.once(branch, phase, (tx) => legs[branch.side][phase](tx, branch.account, branch.amount));
  }

  const { protocol, hostname, port } = new URL(url);
  const address = { host: hostname, port: Number(port) };
  const link = await (protocol === 'grpc:' ? grpcLink(address, run) : httpLink(address, bank.address));
  const callbacks: Record<Side, string> = {
    debit: link.callback,
    credit: payee ? await post(payee, '/callback') : link.callback,
  };

  return {
    routes: {
      '/transfer': async ({ key: gid, from, to, amount, wait }: Transfer) => {
        const debit: Branch = { gid, side: 'debit', account: from, amount };
        const credit: Branch = { gid, side: 'credit', account: to, amount };
        const waitResult = wait === 'settled';
        await link.step('Prepare', gid, waitResult);
        try {
          await link.register(debit, callbacks.debit);
          await run(debit, 'try');
          await link.register(credit, callbacks.credit);
          await (payee ? post(payee, '/credit', credit) : run(credit, 'try'));
        } catch (error) {
          await link.step('Abort', gid, waitResult);
          throw error;
        }
        await link.step('Submit', gid, waitResult);
      },
      '/credit': (branch: Branch) => run(branch, 'try'),
      '/confirm': (branch: Branch) => run(branch, 'confirm'),
      '/cancel': (branch: Branch) => run(branch, 'cancel'),
      '/saga': async ({ key: gid, from, to, amount, wait }: Transfer) => {
        await post(address, '/api/dtmsvr/submit', {
          gid,
          trans_type: 'saga',
          // Its default of 3 s would fail the steps of a busy bank.
          request_timeout: WAITS.connectionWaitMs / 1000,
          wait_result: wait === 'settled',
          steps: SIDES.map((side) => ({
            action: `${callbacks[side]}/run`,
            compensate: `${callbacks[side]}/compensate`,
          })),
          payloads: SIDES.map((side) => JSON.stringify({ gid, side, from, to, amount } satisfies MarkedStep)),
        });
      },
      '/run': (step: MarkedStep) => marks.runStep(step),
      '/compensate': (step: MarkedStep) => marks.compensateStep(step),
      '/callback': () => Promise.resolve(link.callback),
    },
  };
}
