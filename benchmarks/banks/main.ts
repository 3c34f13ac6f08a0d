// One bank's process. Its settings come in a variable, which keeps the database's password out of `ps`.
import type { Knex } from 'knex';
import { openKnex } from '../../test/support/servers/connect.js';
import { built } from '../built.js';
import { listen, type Route } from '../http.js';
import { startProfile } from '../profile.js';
import { ACCOUNT_LEGS } from './accounts.js';
import type { Bank, BankSettings, Participant } from './bank.js';
import { EmptyLeg, NULL_DATABASE } from './empty.js';

const { knexDatabase } = await built('runtime/database/knex');

const settings = JSON.parse(process.env.BANK_SETTINGS ?? '') as BankSettings;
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

const writeProfile = await startProfile(settings.profileFile);
process.once('SIGTERM', () => void writeProfile().then(() => process.exit(0)));
console.log(JSON.stringify({ msg: 'listening', address }));

async function participate(bank: Bank): Promise<Participant> {
  const { protocol } = bank;
  switch (protocol.kind) {
    case 'tercet':
      return (await import('./tercet.js')).tercetBank(bank, protocol.coordinator, protocol.groupConfirms);
    case 'baseline':
      return (await import('./baseline.js')).baselineBank(bank);
    case 'dtm':
      return (await import('./dtm.js')).dtmBank(bank, protocol.url);
  }
}

function openPool(url: string, size: number): Knex {
  if (!url.startsWith('sqlite:')) return openKnex(url, { pool: { min: size, max: size } });
  // better-sqlite3 is built not to sync each commit in WAL mode.
  const afterCreate = (connection: { exec(sql: string): void }, done: () => void): void => {
    connection.exec('PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON');
    done();
  };
  return openKnex(url, { pool: { min: 1, max: 1, afterCreate } });
}
