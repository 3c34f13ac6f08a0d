// One bank, as a process.
import { readSettings, startBank } from './bank.js';
import { openDatabase } from '../support/database.js';

const settings = readSettings();
const { server, grpcServer, tercet, db } = await startBank(settings, openDatabase(settings.BANK_DATABASE));

await new Promise((resolve) => process.on('SIGTERM', resolve).on('SIGINT', resolve));
server.close();
grpcServer?.tryShutdown(() => {});
await tercet.stop();
await db.destroy();
