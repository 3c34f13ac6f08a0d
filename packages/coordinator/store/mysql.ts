import { randomInt } from 'node:crypto';
import type mysql from 'mysql2';
import { TercetError } from '../../kit/errors.js';
import { MYSQL } from '../../sql/mysql.js';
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
import { MYSQL_DUMP_THREADS, MYSQL_DURABILITY, mysqlWarnings, type Replicas } from './durability.js';
import { connectTo, socketOf } from './mysql-connection.js';
import {
  affectedIfAllMade,
  deleteGhosts,
  deltaChanges,
  findWritten,
  IS_GHOST,
  IS_READ_ONLY,
  queueChanges,
  upsert,
} from './mysql-write.js';
import type { LogWrite } from './port.js';
import { WRITER_STAMPS } from './records.js';
import type { Columns } from './second-format.js';
import { diagnoseTls, TLS_DEMANDED } from './tls.js';
import type { ServerTarget } from './url-options.js';

/** Room for the protocol's own bytes in a packet. */
const PACKET_OVERHEAD_BYTES = 1024;

const SESSION_SETTINGS = [
  'SET NAMES utf8mb4',
  // Takes no gap locks, over which batches of neighbouring ids would deadlock.
  'SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED',
  `SET SESSION autocommit = 1, completion_type = 'NO_CHAIN', sql_mode = 'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION',
    sql_safe_updates = 0, sql_select_limit = 18446744073709551615, innodb_lock_wait_timeout = ${LOCK_WAIT_MAX_S}`,
];

/** Set where the server has them. */
const OPTIONAL_SETTINGS = {
  idle_transaction_timeout: IDLE_IN_TRANSACTION_MAX_S,
  in_predicate_conversion_threshold: 0,
};

/** A read first waits for what the cluster has committed. A write from a stale row fails its certification. */
const GALERA_SETTINGS = 'SET SESSION wsrep_sync_wait = 1, wsrep_dirty_reads = OFF';

const CHECK_READ_ONLY = `SELECT ${IS_READ_ONLY} AS read_only`;

export function mysqlDriver(target: ServerTarget): Driver {
  return {
    dialect: { ...MYSQL, ghosts: IS_GHOST },
    newSession: () => new MysqlSession(target),
    diagnose: (error) => diagnose(error, target),
  };
}

class MysqlSession implements LogSession {
  alive = true;
  readonly #target: ServerTarget;
  #connection: mysql.Connection;
  #galera = false;
  #packetMaxBytes = Infinity;
  #inTransaction = false;
  #beforeBegin: string[] = [];
  #afterEnd: string[] = [];

  constructor(target: ServerTarget) {
    this.#target = target;
    this.#connection = this.#open(target);
  }

  async connect(): Promise<void> {
    await this.#send(SESSION_SETTINGS).catch((error: unknown) => {
      if (this.#target.tls?.level !== 'preferred' || fieldOf(error, 'code') !== 'HANDSHAKE_NO_SSL_SUPPORT') throw error;
      this.destroy();
      this.alive = true;
      this.#connection = this.#open({ ...this.#target, tls: undefined });
      return this.#send(SESSION_SETTINGS);
    });
    const names = [...Object.keys(OPTIONAL_SETTINGS), 'wsrep_on', 'max_allowed_packet', 'wait_timeout'];
    const server = await this.#show('SESSION VARIABLES', names);
    this.#galera = server.get('wsrep_on') === 'ON';
    this.#packetMaxBytes = Number(server.get('max_allowed_packet')) - PACKET_OVERHEAD_BYTES;
    if (!server.has('idle_transaction_timeout')) {
      // MySQL has only a limit on all idleness, so it is lowered for the length of each transaction.
      this.#beforeBegin = [`SET wait_timeout = ${IDLE_IN_TRANSACTION_MAX_S}`];
      this.#afterEnd = [`SET wait_timeout = ${Number(server.get('wait_timeout'))}`];
    }
    const settings = Object.entries(OPTIONAL_SETTINGS).flatMap(([name, value]) =>
      server.has(name) ? [`SET SESSION ${name} = ${value}`] : [],
    );
    await this.#sendChecked(this.#galera ? [...settings, GALERA_SETTINGS] : settings);
  }

  async query<Row>(sql: string): Promise<Row[]> {
    return (await this.#sendChecked([sql]))[0] as Row[];
  }

  async execute(sql: string): Promise<number> {
    return affectedRows((await this.#send([sql]))[0]);
  }

  async changeSchema(statements: readonly string[]): Promise<void> {
    for (const sql of statements) await this.execute(sql);
  }

  async begin(): Promise<void> {
    this.#inTransaction = true;
    await this.#send([...this.#beforeBegin, 'BEGIN']);
  }

  commit(): Promise<void> {
    return this.#end('COMMIT');
  }

  rollback(): Promise<void> {
    return this.#end('ROLLBACK');
  }

  /** One round trip when every write is made. The server has the COMMIT from the start, and never waits for it. */
  async write(writes: readonly LogWrite[], columns: Columns): Promise<string[]> {
    const writer = randomInt(WRITER_STAMPS);
    const changes = [upsert(writes, writer, columns), ...deltaChanges(writes, writer), ...queueChanges(writes, writer)];
    const wraps = changes.length > 1 && !this.#inTransaction;
    const before = wraps ? [...this.#beforeBegin, 'BEGIN'] : [];
    const after = wraps ? ['COMMIT', ...this.#afterEnd] : [];
    const results = await this.#send([...before, ...changes, ...after]);
    const allMade = affectedRows(results[before.length]) === affectedIfAllMade(writes);
    // Galera can abort a transaction between its statements, so there a count from before the COMMIT is not trusted.
    if (allMade && !(wraps && this.#galera)) return writes.map(({ id }) => id);

    const written = await this.query<{ id: string; ghost: number }>(findWritten(writes, writer));
    const ghosts = written.filter(({ ghost }) => ghost);
    if (ghosts.length > 0) {
      await this.execute(deleteGhosts(ghosts)).catch((error: unknown) => {
        // The batch has committed, and the next purge takes what is left here.
        if (diagnose(error, this.#target).kind !== 'conflict') throw error;
      });
    }
    return written.flatMap(({ id, ghost }) => (ghost ? [] : [id]));
  }

  async durabilityWarnings(): Promise<string[]> {
    const variables = await this.#show('GLOBAL VARIABLES', MYSQL_DURABILITY);
    const status = await this.#show('GLOBAL STATUS', MYSQL_DURABILITY);
    const settings = new Map([...variables, ...status]);
    return mysqlWarnings(settings, await this.#replicas(/mariadb/i.test(settings.get('version') ?? '')));
  }

  close(): void {
    if (this.alive) this.#connection.end(() => {});
    this.destroy();
  }

  destroy(): void {
    this.alive = false;
    this.#connection.destroy();
    // The driver only half-closes the socket, which stays open for as long as the server is frozen.
    socketOf(this.#connection).destroy();
  }

  #open(target: ServerTarget): mysql.Connection {
    const connection = connectTo(target);
    const ended = (): void => {
      if (this.#connection === connection) this.alive = false;
    };
    return connection.on('error', ended).on('end', ended);
  }

  /** A replica registers with its primary, which most other readers of the binary log do not. */
  async #replicas(isMariaDb: boolean): Promise<Replicas> {
    const [threads] = await this.query<{ count: number }>(MYSQL_DUMP_THREADS);
    try {
      return (await this.query(isMariaDb ? 'SHOW SLAVE HOSTS' : 'SHOW REPLICAS')).length > 0 ? 'some' : 'none';
    } catch (error) {
      // The account lacks the privilege, or a proxy or an older server the statement.
      if (fieldOf(error, 'sqlState') === undefined) throw error;
      return threads?.count ? 'perhaps' : 'none';
    }
  }

  async #end(statement: string): Promise<void> {
    this.#inTransaction = false;
    await this.#send([statement, ...this.#afterEnd]);
  }

  async #show(what: string, names: readonly string[]): Promise<Map<string, string>> {
    const [rows] = await this.#send([
      `SHOW ${what} WHERE Variable_name IN (${names.map((name) => `'${name}'`).join()})`,
    ]);
    const settings = rows as { Variable_name: string; Value: string }[];
    return new Map(settings.map((row) => [row.Variable_name.toLowerCase(), row.Value]));
  }

  /** A primary can be demoted while its connections stay open, so every read asks. */
  async #sendChecked(statements: readonly string[]): Promise<unknown[]> {
    const results = await this.#send([...statements, CHECK_READ_ONLY]);
    const [check] = results.pop() as { read_only: number }[];
    if (Number(check?.read_only) !== 0) throw new ReadOnlyError();
    return results;
  }

  /** Gives one result for each statement. The server stops at the first that fails. */
  #send(statements: readonly string[]): Promise<unknown[]> {
    return new Promise((resolve, reject) => {
      const sql = statements.join(';');
      // The server would drop the connection, which looks like an outage. A character takes at most three bytes.
      if (sql.length * 3 > this.#packetMaxBytes && Buffer.byteLength(sql) > this.#packetMaxBytes) {
        throw new TercetError(
          'LIMIT_EXCEEDED',
          "A write to the log is larger than the database's max_allowed_packet. Set that to 16M or more.",
        );
      }
      this.#connection.query(sql, (error, results) => {
        if (error) reject(fieldOf(error, 'code') === 'ER_BAD_NULL_ERROR' ? new ReadOnlyError() : error);
        else resolve(statements.length === 1 ? [results] : (results as unknown[]));
      });
    });
  }
}

function affectedRows(result: unknown): number {
  return (result as mysql.ResultSetHeader).affectedRows;
}

/** What the dialect's table leaves out, by number like it. */
const DIAGNOSES = new Map<unknown, DriverDiagnosis>([
  [1054, { kind: 'missingColumn' }],
  [3159, TLS_DEMANDED],
  [1698, BAD_CREDENTIALS],
  [1049, UNKNOWN_DATABASE],
  [1044, NOT_PERMITTED],
  [1142, NOT_PERMITTED],
  [1290, NOT_PRIMARY],
  [1665, { kind: 'misconfigured', remedy: 'Set binlog_format to ROW or MIXED.' }],
]);

const ACCESS_DENIED = 1045;

const NO_SAFE_LOGIN: DriverDiagnosis = {
  kind: 'misconfigured',
  remedy: 'In the URL, sslmode=verify-full or sslmode=require turns TLS on.',
};

/** A server gives the same refusal for a wrong password and for an account that needs TLS, or a certificate. */
function accessDenied({ tls }: ServerTarget): DriverDiagnosis {
  const orElse =
    tls && tls.level !== 'off'
      ? 'If the account needs a client certificate, give sslcert=FILE and sslkey=FILE.'
      : 'If the server or the account insists on TLS, add sslmode=verify-full.';
  return { kind: 'misconfigured', remedy: `${BAD_CREDENTIALS.remedy} ${orElse}` };
}

function diagnose(error: unknown, target: ServerTarget): DriverDiagnosis {
  if (error instanceof ReadOnlyError) return NOT_PRIMARY;
  if (fieldOf(error, 'errno') === ACCESS_DENIED) return accessDenied(target);
  if (fieldOf(error, 'code') === 'PUBLIC_KEY_RETRIEVAL_NOT_ALLOWED') return NO_SAFE_LOGIN;
  if (String(fieldOf(error, 'sqlState')).startsWith('22')) return { kind: 'badInput' };
  const errno = fieldOf(error, 'errno');
  return DIAGNOSES.get(errno) ?? diagnoseCode(MYSQL, errno) ?? diagnoseTls(error) ?? UNREACHABLE;
}
