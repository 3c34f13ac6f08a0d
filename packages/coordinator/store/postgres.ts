import pg from 'pg';
import { TercetError } from '../../kit/errors.js';
import { POSTGRES } from '../../sql/postgres.js';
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

export function postgresDriver(target: ServerTarget): Driver {
  return { dialect: POSTGRES, newSession: () => new PostgresSession(target), diagnose };
}

class PostgresSession implements LogSession {
  alive = true;
  readonly #client: pg.Client;
  #standbyWaitCancelled = false;

  constructor({ url, tls }: ServerTarget) {
    const settings = { connectionString: url, keepAlive: true, fallback_application_name: 'tercet' };
    this.#client = new pg.Client({ ...settings, ...(tls && tlsSettingsOf(tls)) });
    this.#client.on('error', () => (this.alive = false));
    this.#client.on('end', () => (this.alive = false));
    this.#client.on('notice', ({ routine }) => (this.#standbyWaitCancelled ||= routine === 'SyncRepWaitForLSN'));
  }

  /** A primary becomes a standby only by restarting, so one check lasts as long as the connection. */
  async connect(): Promise<void> {
    await this.#client.connect();
    // Going through pg_settings skips those that this version of the server lacks.
    await this.#send({
      text: `SELECT set_config(name, value, false)
        FROM json_each_text($1) AS wanted (name, value) JOIN pg_settings USING (name)`,
      values: [JSON.stringify(SESSION_SETTINGS)],
    });
    const [server] = await this.query<{ read_only: string; encoding: string }>(
      "SELECT current_setting('transaction_read_only') AS read_only, current_setting('server_encoding') AS encoding",
    );
    if (server?.read_only !== 'off') throw new ReadOnlyError();
    if (!['UTF8', 'SQL_ASCII'].includes(server.encoding)) {
      throw new TercetError(
        'INVALID_ARGUMENT',
        `The log's database has the encoding ${server.encoding}, which cannot hold all text. ` +
          "Create it with ENCODING 'UTF8'.",
      );
    }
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
    await this.execute('BEGIN');
  }

  async commit(): Promise<void> {
    await this.execute('COMMIT');
  }

  async rollback(): Promise<void> {
    await this.execute('ROLLBACK');
  }

  async write(writes: readonly LogWrite[], columns: Columns): Promise<string[]> {
    const [row] = (await this.#send(writeQuery(writes, columns))).rows as { ids: string | null }[];
    return row?.ids?.split(',') ?? [];
  }

  async durabilityWarnings(): Promise<string[]> {
    return (await this.query<PostgresDurability>(POSTGRES_DURABILITY)).flatMap(postgresWarnings);
  }

  close(): void {
    this.#client.end(() => {});
    this.destroy();
  }

  /** Sends no cancel request: a commit that is waiting for its standby goes on waiting, unseen by readers. */
  destroy(): void {
    this.alive = false;
    this.#client.connection.stream.destroy();
  }

  async #send(query: pg.QueryConfig): Promise<pg.QueryResult> {
    const result = await this.#client.query(query);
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
  if (code.startsWith('28')) return BAD_CREDENTIALS;
  if (code === '3D000') return UNKNOWN_DATABASE;
  if (code === '42501' || code === '3F000') return NOT_PERMITTED;
  return diagnoseCode(POSTGRES, code) ?? UNREACHABLE;
}
