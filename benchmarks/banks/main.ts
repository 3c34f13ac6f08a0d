// One bank's process.
import { built } from '../built.js';
import { listen, type Route } from '../http.js';
import { announce, openPool, readSettings } from '../program.js';
import { ACCOUNT_LEGS } from './accounts.js';
import type { Bank, BankSettings, Participant } from './bank.js';
import { EmptyLeg, NULL_DATABASE } from './empty.js';
import { depositingBank } from './marks.js';

const { knexDatabase } = await built('service/database/knex/index');

const settings = readSettings<BankSettings>();
const emptyLegs = { debit: new EmptyLeg(), credit: new EmptyLeg() };
const routes: Record<string, Route> = {};
const address = await listen(routes);
const participant = await participate({
  ...settings,
  address,
  ...(settings.databaseUrl === undefined
    ? { database: NULL_DATABASE, legs: emptyLegs }
    : { database: knexDatabase(openPool(settings.databaseUrl, settings.poolSize)), legs: ACCOUNT_LEGS }),
});
Object.assign(routes, participant.routes, {
  '/wake': async () => participant.wake?.(),
  '/rest': async () => participant.rest?.(),
  '/tallies': () => Promise.resolve(JSON.stringify([emptyLegs.debit.tally, emptyLegs.credit.tally])),
});

await announce(address);

async function participate(bank: Bank): Promise<Participant> {
  const { protocol, payee } = bank;
  switch (protocol.kind) {
    case 'tercet':
      return (await import('./tercet.js')).tercetBank(bank, protocol.coordinator, protocol.groupConfirms);
    case 'baseline':
      return (await import('./baseline.js')).baselineBank(bank);
    case 'dtm':
      return (await import('./dtm.js')).dtmBank(bank, protocol.url);
    case 'dbos':
      if (!payee) return depositingBank(bank);
      return (await import('./dbos.js')).dbosBank(bank, payee, protocol.systemDatabaseUrl);
    case 'restate':
      if (!payee) return depositingBank(bank);
      return (await import('./restate.js')).restateBank(bank, payee, protocol.admin);
  }
}
