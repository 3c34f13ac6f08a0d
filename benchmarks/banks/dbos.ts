// A saga as a DBOS workflow, which runs inside bank A. Its own transaction needs no barrier.
import { DBOS } from '@dbos-inc/dbos-sdk';
import { KnexDataSource } from '@dbos-inc/knex-datasource';
import { type Address, post } from '../http.js';
import { ACCOUNT_STEPS } from './accounts.js';
import type { Bank, Movement, Participant, Transfer } from './bank.js';
import type { MarkedStep } from './marks.js';

export async function dbosBank(bank: Bank, payee: Address, systemDatabaseUrl: string): Promise<Participant> {
  const pool = { min: bank.poolSize, max: bank.poolSize };
  const accounts = new KnexDataSource('accounts', { client: 'pg', connection: bank.databaseUrl, pool });
  const { run, compensate } = ACCOUNT_STEPS.debit;
  const withdraw = accounts.registerTransaction((movement: Movement) => run(accounts.client, movement), {
    name: 'withdraw',
  });
  const refund = accounts.registerTransaction((movement: Movement) => compensate(accounts.client, movement), {
    name: 'refund',
  });
  const deposit = DBOS.registerStep((step: MarkedStep) => post(payee, '/deposit', step), { name: 'deposit' });

  const move = DBOS.registerWorkflow(
    async (gid: string, movement: Movement) => {
      await withdraw(movement);
      try {
        await deposit({ gid, side: 'credit', ...movement });
      } catch (error) {
        await refund(movement);
        throw error;
      }
    },
    { name: 'move' },
  );

  DBOS.setConfig({
    name: bank.service,
    systemDatabaseUrl,
    systemDatabasePoolSize: bank.poolSize,
    runAdminServer: false,
    enableOTLP: false,
    logLevel: 'warn',
  });
  await DBOS.launch();

  return {
    routes: {
      '/saga': async ({ key, wait, ...movement }: Transfer) => {
        if (wait === 'settled') await DBOS.withNextWorkflowID(key, () => move(key, movement));
        else await DBOS.startWorkflow(move, { workflowID: key })(key, movement);
      },
    },
  };
}
