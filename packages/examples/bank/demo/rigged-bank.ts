// The same bank as server.ts, with switches by which the demo stops it at exact moments. Not code to copy.
import { answerCalls, reservePort } from '../../support/child.js';
import { openDatabase } from '../../support/database.js';
import { Accounts, type Move } from '../accounts.js';
import { readSettings, startBank } from '../bank.js';
import { startRelay } from './relay.js';

export type Switch = 'hold tries' | 'hold confirms' | 'release';

let setting: Switch = 'release';
const released = (): Promise<unknown> => new Promise((resolve) => process.once('message', resolve));

// A held confirm ends by failing, so that only a coordinator that is alive afterwards can finish it.
for (const confirm of ['settleDebit', 'settleCredit'] as const) {
  const settle = Reflect.get(Accounts.prototype, confirm);
  Accounts.prototype[confirm] = async function (move: Move): Promise<void> {
    if (setting !== 'hold confirms') return settle.call(this, move);
    console.log('confirm held');
    await released();
    throw new Error('The demo held this confirm back.');
  };
}

const settings = readSettings();

// A gRPC server that saw its caller go would refuse the held try itself, and the demo is there to show the barrier.
let breakGrpc: (() => void) | undefined;
if (settings.BANK_GRPC_PORT) {
  const behind = await reservePort();
  breakGrpc = await startRelay(settings.BANK_GRPC_PORT, behind.port);
  settings.BANK_GRPC_PORT = behind.port;
  behind.release();
}

// On SQLite too, a cancel needs a connection besides that of the held try.
const db = openDatabase(settings.BANK_DATABASE, { pool: { min: 0, max: 10 } });
const { tercet, accounts, server } = await startBank(settings, db);

// A held try is in the coordinator's log but has not reached the database, and its caller's connection breaks.
const client = db.client as { acquireConnection(): Promise<unknown> };
const acquire = client.acquireConnection.bind(client);
client.acquireConnection = async () => {
  if (setting === 'hold tries' && tercet.transactionId) {
    if (breakGrpc) breakGrpc();
    else server.closeAllConnections();
    await released();
  }
  return acquire();
};

const credit = accounts.credit.bind(accounts);
accounts.credit = (move) =>
  credit(move).catch((error: Error) => {
    console.log(`credit refused: ${error.message}`);
    throw error;
  });

answerCalls({ set: (next: Switch) => void (setting = next) });
