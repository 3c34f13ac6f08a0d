import { freePort } from '../ports.js';
import { MysqlServer } from './mysql.js';
import { PostgresServer } from './postgres.js';
import { stopOnFailure } from './server-process.js';
import { createSqliteDirectory } from './sqlite.js';
import type { DatabaseServer, Engine, ServerOptions } from './types.js';

/** Starts a server from the installed programs. If this process ends before `stop`, the server and its data go too. */
export async function startServer(engine: Engine, options?: ServerOptions): Promise<DatabaseServer> {
  if (engine === 'sqlite') return createSqliteDirectory();
  const port = await freePort();
  const server = engine === 'postgres' ? new PostgresServer(port, options) : new MysqlServer(engine, port, options);
  await stopOnFailure([server], () => server.create());
  return server;
}
