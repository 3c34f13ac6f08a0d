// What every service process shares: its settings, its database and Tercet, and the port that the load calls.
import { createServer, type IncomingMessage } from 'node:http';
import knex from 'knex';
import { Tercet, type TercetOptions } from 'tercet';

export interface ServiceConfig {
  service: string;
  port: number;
  database: string;
  coordinators?: string[];
  broker?: { name: string; url: string };
  /** Of a database server's connections. By default knex's 10. */
  poolMax?: number;
  timings: Partial<TercetOptions>;
}

export const config = JSON.parse(process.env.SERVICE_CONFIG ?? '') as ServiceConfig;

export const db = config.database.startsWith('sqlite:')
  ? knex({ client: 'better-sqlite3', connection: { filename: config.database.slice(7) }, useNullAsDefault: true })
  : knex({
      client: config.database.startsWith('mysql:') ? 'mysql2' : 'pg',
      connection: config.database,
      pool: { max: config.poolMax ?? 10 },
    });

const { timings, service, coordinators } = config;
export const tercet = new Tercet({ ...timings, ...(coordinators && { coordinator: coordinators }), service, db });

/** `/active` gives the number of other requests that have not ended. */
export function serve(handle?: (request: IncomingMessage, body: unknown) => Promise<string>): void {
  let active = 0;
  async function answer(request: IncomingMessage, body: unknown): Promise<string> {
    if (request.url === '/active' || !handle) return String(active);
    active++;
    return handle(request, body).finally(() => active--);
  }
  createServer({ keepAliveTimeout: 0 }, (request, response) => {
    let text = '';
    request.setEncoding('utf8').on('data', (chunk: string) => (text += chunk));
    request.on('end', () => void answer(request, JSON.parse(text)).then((reply) => response.end(reply)));
  }).listen(config.port, '127.0.0.1', () => console.log('listening'));
}
