// TCC under DTM. As with Tercet, bank A runs its own try in process, and makes one call to bank B.
import type { SqlRunner } from '../../packages/runtime/database/port.js';
import { post } from '../http.js';
import { type Bank, type Participant, type Phase, type Side, type Transfer, WAITS } from './bank.js';
import { type Branch, grpcLink, httpLink } from './dtm-links.js';

export async function dtmBank(bank: Bank, url: string): Promise<Participant> {
  const { database, legs, payee } = bank;
  const [ignore, unlessExisting] = database.dialect === 'mysql' ? [' IGNORE', ''] : ['', ' ON CONFLICT DO NOTHING'];
  const ascii = database.dialect === 'mysql' ? ' CHARACTER SET ascii COLLATE ascii_bin' : '';
  // One key and no other index, like Tercet's tables.
  const table = `CREATE TABLE phase_mark (
    gid VARCHAR(36)${ascii}, side VARCHAR(6)${ascii}, phase VARCHAR(7)${ascii}, PRIMARY KEY (gid, side, phase))`;
  await database.transaction((local) => local.query(table), WAITS);
  const insert = `INSERT${ignore} INTO phase_mark VALUES (?, ?, ?)${unlessExisting}`;

  async function isNew(sql: SqlRunner, { gid, side }: Branch, phase: Phase): Promise<boolean> {
    return (await sql.query(insert, [gid, side, phase])).affected === 1;
  }

  /** DTM's barrier: a phase runs if its mark is new. A cancel also marks the try, and is empty if that mark is new. */
  function run(branch: Branch, phase: Phase): Promise<void> {
    return database.transaction(async (local) => {
      const neverTried = phase === 'cancel' && (await isNew(local, branch, 'try'));
      if ((await isNew(local, branch, phase)) && !neverTried) {
        await legs[branch.side][phase](local.tx, branch.account, branch.amount);
      }
    }, WAITS);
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
      '/callback': () => Promise.resolve(link.callback),
    },
  };
}
