// The database server that holds the log and both banks, and what it can count.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { createDatabaseAt, queryOnce } from '../test/support/servers/connect.js';
import { type DatabaseServer, type Engine, startServer } from '../test/support/servers/index.js';
import { nameOf, readIfThere } from './usage.js';

const BUFFER_POOL_MB = 1024;

export class Store {
  /** Known only for a server on this machine. */
  pid: number | undefined;
  readonly #databaseUrls: string[] = [];

  private constructor(
    readonly engine: Engine,
    private readonly url: string,
    private readonly throwaway?: DatabaseServer,
  ) {}

  static async start(engine: Engine): Promise<Store> {
    const args = engine === 'postgres' ? [] : ['--innodb-monitor-enable=trx_rw_commits'];
    const server = await startServer(engine, { bufferPoolMb: BUFFER_POOL_MB, args });
    return new Store(engine, server.url, server).#findProcess();
  }

  /** Makes databases of its own on the server, and drops them when it is closed. */
  static async connect(url: string): Promise<Store> {
    const [row] = await queryOnce<{ version: string }>(url, 'SELECT version() AS version');
    const mysqlKind = row?.version.includes('MariaDB') ? 'mariadb' : 'mysql';
    return new Store(url.startsWith('postgres:') ? 'postgres' : mysqlKind, url).#findProcess();
  }

  async createDatabase(): Promise<string> {
    const { url } = await createDatabaseAt(this.engine, this.url);
    this.#databaseUrls.push(url);
    return url;
  }

  /** Transactions that wrote, in all its databases. MySQL and MariaDB need `innodb_monitor_enable=trx_rw_commits`. */
  async commits(): Promise<number> {
    if (this.engine === 'sqlite') return this.#databaseUrls.reduce((sum, url) => sum + sqliteCommits(url), 0);
    const postgres = 'SELECT pg_snapshot_xmax(pg_current_snapshot())';
    const mysql = "SELECT count FROM information_schema.innodb_metrics WHERE name = 'trx_rw_commits'";
    return Number(await this.#value(this.engine === 'postgres' ? postgres : mysql));
  }

  /** PostgreSQL counts only transactions, which are single statements when nothing is being written. */
  async statements(): Promise<number> {
    const postgres = 'SELECT SUM(xact_commit + xact_rollback) FROM pg_stat_database';
    return Number(await this.#value(this.engine === 'postgres' ? postgres : "SHOW GLOBAL STATUS LIKE 'Questions'"));
  }

  async close(): Promise<void> {
    if (this.throwaway) return this.throwaway.stop();
    const force = this.engine === 'postgres' ? ' WITH (FORCE)' : '';
    for (const url of this.#databaseUrls) {
      await queryOnce(this.url, `DROP DATABASE ${new URL(url).pathname.slice(1)}${force}`);
    }
  }

  async #findProcess(): Promise<this> {
    if (this.engine === 'sqlite' || !['127.0.0.1', 'localhost'].includes(new URL(this.url).hostname)) return this;
    const sql = this.engine === 'postgres' ? "current_setting('data_directory') || '/postmaster.pid'" : '@@pid_file';
    const pid = parseInt(readIfThere(await this.#value(`SELECT ${sql}`)) ?? '');
    // In a container, the server's id is not this machine's.
    if (/^(mysqld|mariadbd|postgres)$/.test(nameOf(pid) ?? '')) this.pid = pid;
    return this;
  }

  /** The last column of the first row. */
  async #value(sql: string): Promise<string> {
    const [row = {}] = await queryOnce(this.url, sql);
    return String(Object.values(row).at(-1));
  }
}

/** The header of the WAL's index counts commits. Closing that file here would drop this process's locks on it. */
function sqliteCommits(url: string): number {
  const index = `${url.slice('sqlite:'.length)}-shm`;
  return existsSync(index) ? Number(execFileSync('od', ['-An', '-tu4', '-j8', '-N4', index]).toString()) : 0;
}
