import pg from 'pg';
import { TercetError } from '../../kit/errors.js';
import { POSTGRES } from '../../sql/postgres.js';
import { PLAIN_TYPES } from '../../sql/postgres-types.js';
import {
  BAD_CREDENTIALS,
  type DriverDiagnosis,
  diagnoseCode,
  type Driver,
  fieldOf,
  IDLE_IN_TRANSACTION_MAX_S,
  LOCK_WAIT_MAX_S,
  NOT_PERMITTED,
  NOT_PRIMARY,
  ReadOnlyError,
  type LogSession,
  UNKNOWN_DATABASE,
  UNREACHABLE,
} from './driver.js';
import { POSTGRES_DURABILITY, type PostgresDurability, postgresWarnings } from './durability.js';
import type { LogWrite } from './port.js';
import { writeQuery } from './postgres-write.js';
import type { Columns } from './second-format.js';
import { diagnoseTls, TLS_DEMANDED, tlsOptionsOf } from './tls.js';
import type { ServerTarget } from './url-options.js';
import type { TlsRequest } from './url-tls.js';

/** The bytes of "tercet". */
const MIGRATION_LOCK = 0x746572636574;

const SESSION_SETTINGS = {
  client_encoding: 'UTF8',
  default_transaction_isolation: 'read committed',
  idle_in_transaction_session_timeout: `${IDLE_IN_TRANSACTION_MAX_S}s`,
  lock_timeout: `${LOCK_WAIT_MAX_S}s`,
  // A timeout that cancels a commit's wait for its standby makes the commit visible before it is safe.
  statement_timeout: '0',
  transaction_timeout: '0',
  // Every statement has an index made for it. A plan that was chosen while the tables were small must not scan them.
  enable_seqscan: 'off',
  enable_bitmapscan: 'off',
  enable_hashjoin: 'off',
  enable_mergejoin: 'off',
  plan_cache_mode: 'force_generic_plan',
  jit: 'off',
};

const READ_COMMITTED = 'ISOLATION LEVEL READ COMMITTED';
const READ_ONLY = "current_setting('transaction_read_only') AS read_only";

/** Going through pg_settings skips those that this version of the server lacks. */
const ABOUT_SERVER = `SELECT ${READ_ONLY}, current_setting('server_encoding') AS encoding, pg_backend_pid() AS pid,
  (SELECT string_agg(name, ',') FROM pg_settings WHERE name IN ('${Object.keys(SESSION_SETTINGS).join("', '")}')) AS names`;

/** One host of several that is silent must leave time for the next. The URL's `connect_timeout` overrides it. */
const CONNECT_TO_ONE_MAX_MS = 2_000;

export function postgresDriver({ url, otherUrls = [], tls }: ServerTarget): Driver {
  const urls = [url, ...otherUrls];
  return { dialect: POSTGRES, newSession: () => new PostgresSession(urls, tls), diagnose };
}

class PostgresSession implements LogSession {
  alive = true;
  /** Shared by the sessions of a log. One that fails goes to the end, so the first is the latest primary. */
  readonly #urls: string[];
  readonly #tls: TlsRequest | undefined;
  #client: pg.Client | undefined;
  #standbyWaitCancelled = false;
  /** Behind a pooler a session passes from client to client, so this makes the settings anew in each transaction. */
  #localSettings: string | undefined;
  #inTransaction = false;

  constructor(urls: string[], tls: TlsRequest | undefined) {
    this.#urls = urls;
    this.#tls = tls;
  }

  async connect(): Promise<void> {
    const failures: unknown[] = [];
    for (const url of [...this.#urls]) {
      try {
        return await this.#connectTo(url);
      } catch (error) {
        failures.push(error);
        this.#client?.connection.stream.destroy();
        this.#urls.push(...this.#urls.splice(this.#urls.indexOf(url), 1));
        if (!this.alive) break;
      }
    }
    this.alive = false;
    // A wrong password says more than that another host is a standby, or down.
    throw failures.find((error) => diagnose(error).kind === 'misconfigured') ?? failures[0];
  }

  async query<Row>(sql: string): Promise<Row[]> {
    return (await this.#send({ text: sql })).rows as Row[];
  }

  async execute(sql: string): Promise<number> {
    return (await this.#send({ text: sql })).rowCount ?? 0;
  }

  /** One message is one transaction. It takes a lock because two of CREATE IF NOT EXISTS at once can fail. */
  async changeSchema(statements: readonly string[]): Promise<void> {
    const lock = ['SET LOCAL lock_timeout = 0', `SELECT pg_advisory_xact_lock(${MIGRATION_LOCK})`];
    await this.execute([...lock, ...statements].join(';'));
  }

  async begin(): Promise<void> {
    this.#inTransaction = true;
    await (this.#localSettings ? this.#sendSettings(`BEGIN ${READ_COMMITTED}`) : this.execute('BEGIN'));
  }

  commit(): Promise<void> {
    return this.#end('COMMIT');
  }

  rollback(): Promise<void> {
    return this.#end('ROLLBACK');
  }

  async write(writes: readonly LogWrite[], columns: Columns): Promise<string[]> {
    const [row] = (await this.#send(writeQuery(writes, columns))).rows as { ids: string | null }[];
    return row?.ids?.split(',') ?? [];
  }

  async durabilityWarnings(): Promise<string[]> {
    return (await this.query<PostgresDurability>(POSTGRES_DURABILITY)).flatMap(postgresWarnings);
  }

  close(): void {
    this.#client?.end(() => {});
    this.destroy();
  }

  /** Sends no cancel request: a commit that is waiting for its standby goes on waiting, unseen by readers. */
  destroy(): void {
    this.alive = false;
    this.#client?.connection.stream.destroy();
  }

  /** A primary becomes a standby only by restarting, so one check lasts as long as a direct connection. */
  async #connectTo(url: string): Promise<void> {
    const givenSeconds = Number(/[?&]connect_timeout=(\d{1,5})(&|$)/.exec(url)?.[1]);
    const client = (this.#client = new pg.Client({
      connectionString: url,
      keepAlive: true,
      fallback_application_name: 'tercet',
      types: PLAIN_TYPES,
      connectionTimeoutMillis: givenSeconds * 1_000 || (this.#urls.length > 1 ? CONNECT_TO_ONE_MAX_MS : 0),
      ...(this.#tls && tlsSettingsOf(this.#tls)),
    }));
    client.on('error', () => {});
    client.on('notice', ({ routine }) => (this.#standbyWaitCancelled ||= routine === 'SyncRepWaitForLSN'));
    await client.connect();
    const [server] = await this.query<{ read_only: string; encoding: string; pid: number; names: string }>(
      ABOUT_SERVER,
    );
    if (server?.read_only !== 'off') throw new ReadOnlyError();
    if (!['UTF8', 'SQL_ASCII'].includes(server.encoding)) {
      throw new TercetError(
        'INVALID_ARGUMENT',
        `The log's database has the encoding ${server.encoding}, which cannot hold all text. ` +
          "Create it with ENCODING 'UTF8'.",
      );
    }
    // A pooler makes up the process id that it tells its client.
    const isPooled = server.pid !== Reflect.get(client, 'processID');
    const settings = Object.entries(SESSION_SETTINGS)
      .filter(([name]) => server.names.split(',').includes(name))
      .map(([name, value]) => `set_config('${name}', '${value}', ${isPooled})`);
    const select = `SELECT ${READ_ONLY}, ${settings.join()}`;
    if (isPooled) this.#localSettings = select;
    else await this.execute(select);
    for (const event of ['error', 'end'] as const) client.on(event as 'end', () => (this.alive = false));
  }

  async #end(text: 'COMMIT' | 'ROLLBACK'): Promise<void> {
    this.#inTransaction = false;
    await this.#sendAsItIs({ text });
  }

  async #send(query: pg.QueryConfig): Promise<pg.QueryResult> {
    if (!this.#localSettings) return this.#sendAsItIs(query);
    // With no name, since a prepared statement would stay on the pooler's session.
    const { text, values } = query;
    if (this.#inTransaction) return this.#sendAsItIs({ text, values });
    if (!values) return this.#sendSettings(`SET TRANSACTION ${READ_COMMITTED}`, text);
    // A statement with values cannot share a message.
    await this.begin();
    const result = await this.#sendAsItIs({ text, values }).catch(async (error: unknown) => {
      await this.rollback();
      throw error;
    });
    await this.commit();
    return result;
  }

  /** In one message, between the statement that opens a transaction and the rest. Gives the last result. */
  async #sendSettings(opening: string, ...rest: string[]): Promise<pg.QueryResult> {
    const text = [opening, this.#localSettings, ...rest].join(';');
    const results = (await this.#sendAsItIs({ text })) as unknown as pg.QueryResult<{ read_only: string }>[];
    if (results[1]?.rows[0]?.read_only !== 'off') throw new ReadOnlyError();
    return results.at(-1) as pg.QueryResult;
  }

  async #sendAsItIs(query: pg.QueryConfig): Promise<pg.QueryResult> {
    const result = await (this.#client as pg.Client).query(query);
    // The server reports success, with only a warning, when someone else cancels the wait.
    if (this.#standbyWaitCancelled) throw new Error('a commit was not confirmed by the synchronous standby');
    return result;
  }
}

function tlsSettingsOf(tls: TlsRequest): pg.ClientConfig {
  if (tls.level === 'off') return { ssl: false };
  return {
    ssl: { ...tlsOptionsOf(tls), ...(tls.level === 'verifyCa' && { checkServerIdentity: () => undefined }) },
    enableChannelBinding: tls.bindsChannel,
    ...(tls.negotiatesDirectly && { sslnegotiation: 'direct' }),
  };
}

/** As PostgreSQL, PgBouncer and some hosted services say it. */
const REFUSED_WITHOUT_TLS =
  /pg_hba\.conf.*(no encryption|SSL off)|SSL (connection is )?required|connection is insecure/;

function diagnose(error: unknown): DriverDiagnosis {
  if (error instanceof ReadOnlyError) return NOT_PRIMARY;
  if (String(fieldOf(error, 'message')).includes('client password must be')) return BAD_CREDENTIALS;
  const tlsFailure = diagnoseTls(error);
  if (tlsFailure) return tlsFailure;
  if (!(error instanceof pg.DatabaseError)) return UNREACHABLE;
  if (REFUSED_WITHOUT_TLS.test(error.message)) return TLS_DEMANDED;
  const { code = '' } = error;
  if (code.startsWith('22') || code.startsWith('54')) return { kind: 'badInput' };
  if (code === '42703') return { kind: 'missingColumn' };
  // PgBouncer gives one code for all its refusals.
  if (/authentication failed/.test(error.message)) return BAD_CREDENTIALS;
  if (error.message.startsWith('no such database')) return UNKNOWN_DATABASE;
  if (error.message.startsWith('unsupported startup parameter')) {
    return { kind: 'misconfigured', remedy: 'The pooler does not take that option. Remove it from the URL.' };
  }
  if (code.startsWith('28')) return BAD_CREDENTIALS;
  if (code === '3D000') return UNKNOWN_DATABASE;
  if (code === '42501' || code === '3F000') return NOT_PERMITTED;
  return diagnoseCode(POSTGRES, code) ?? UNREACHABLE;
}
