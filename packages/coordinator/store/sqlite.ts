import { setTimeout as sleep } from 'node:timers/promises';
import Database from 'better-sqlite3';
import { SQLITE } from '../../sql/sqlite.js';
import { type DriverDiagnosis, type Driver, fieldOf, type LogSession } from './driver.js';
import type { LogWrite } from './port.js';
import { claimedKey, wholeMs } from './records.js';
import { type Columns, isSwitched } from './second-format.js';

const IN_MEMORY = ':memory:';
const BUSY_DELAY_MAX_MS = 8;

export function sqliteDriver(path: string): Driver {
  // SQLite's own wait for a lock would block the event loop, so it is turned off.
  const openDatabase = (): Database.Database => new Database(path, { timeout: 0 });
  const shared = path === IN_MEMORY ? openDatabase() : undefined;
  return {
    dialect: SQLITE,
    singleSession: shared !== undefined,
    newSession: () => new SqliteSession(shared ?? openDatabase()),
    diagnose,
  };
}

class SqliteSession implements LogSession {
  alive = true;
  readonly #database: Database.Database;
  readonly #writers: Partial<Record<Columns['state'], (writes: readonly LogWrite[]) => string[]>> = {};

  constructor(database: Database.Database) {
    this.#database = database;
  }

  async connect(): Promise<void> {
    // Without fullfsync, macOS leaves a commit in the drive's cache.
    await this.#exec('PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON');
  }

  query<Row>(sql: string): Promise<Row[]> {
    return this.#whenFree(() => this.#database.prepare<[], Row>(sql).all());
  }

  execute(sql: string): Promise<number> {
    return this.#whenFree(() => this.#database.prepare(sql).run().changes);
  }

  changeSchema(statements: readonly string[]): Promise<void> {
    return this.#whenFree(() => {
      this.#database.transaction(() => this.#database.exec(statements.join(';'))).immediate();
    });
  }

  begin(): Promise<void> {
    return this.#exec('BEGIN IMMEDIATE');
  }

  commit(): Promise<void> {
    return this.#exec('COMMIT');
  }

  async rollback(): Promise<void> {
    if (this.#database.inTransaction) await this.#exec('ROLLBACK');
  }

  write(writes: readonly LogWrite[], columns: Columns): Promise<string[]> {
    return this.#whenFree(() => (this.#writers[columns.state] ??= prepareWrites(this.#database, columns))(writes));
  }

  durabilityWarnings(): Promise<string[]> {
    const warning =
      'The store is sqlite::memory:, so every transaction is lost when this process ends. ' +
      'Name a file, as in sqlite:tercet.db.';
    return Promise.resolve(this.#database.memory ? [warning] : []);
  }

  close(): void {
    this.destroy();
  }

  destroy(): void {
    this.alive = false;
    // An in-memory database has to outlive the session. It is freed with its driver.
    if (!this.#database.memory) this.#database.close();
    else if (this.#database.inTransaction) this.#database.exec('ROLLBACK');
  }

  #exec(sql: string): Promise<void> {
    return this.#whenFree(() => void this.#database.exec(sql));
  }

  /** Waits out another connection's lock. The pool bounds the wait, by destroying the session. */
  async #whenFree<T>(step: () => T): Promise<T> {
    for (let delayMs = 1; this.alive; delayMs = Math.min(delayMs + 1, BUSY_DELAY_MAX_MS)) {
      try {
        return step();
      } catch (error) {
        if (!String(fieldOf(error, 'code')).startsWith('SQLITE_BUSY')) throw error;
      }
      await sleep(delayMs);
    }
    throw new Error('the connection was closed');
  }
}

function prepareWrites(database: Database.Database, columns: Columns): (writes: readonly LogWrite[]) => string[] {
  const insert = database.prepare(
    `INSERT INTO tercet_transaction (id, version, status, stuck, due_ms, ${columns.state}, kind, service, given_key, held_key, created_ms)
    VALUES (?, 1, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING`,
  );
  const update = database.prepare(
    `UPDATE tercet_transaction SET version = version + 1, status = ?, stuck = ?, due_ms = ?, ${columns.state} = ?
    WHERE id = ? AND version = ?`,
  );
  const clearQueues = database.prepare('DELETE FROM tercet_work WHERE transaction_id = ?');
  const enqueue = database.prepare('INSERT INTO tercet_work (transaction_id, queue, due_ms) VALUES (?, ?, ?)');
  const writeDeltas = isSwitched(columns) ? prepareDeltas(database) : undefined;

  function writeRow(write: LogWrite): boolean {
    const { id, version, origin } = write;
    const changing = [write.status, Number(write.stuck), wholeMs(write.dueMs), write.state];
    if (version > 1 || !origin) return update.run(changing, id, version - 1).changes === 1;
    const givenKey = origin.key === undefined ? null : Buffer.from(origin.key);
    const fixed = [origin.kind, origin.service, givenKey, claimedKey(write) ?? null, wholeMs(origin.createdMs)];
    return insert.run(id, changing, fixed).changes === 1;
  }

  const writeAll = database.transaction((writes: readonly LogWrite[]) => {
    const made = writes.filter(writeRow);
    writeDeltas?.(made);
    for (const { id, version, queues } of made) {
      if (!queues) continue;
      if (version > 1) clearQueues.run(id);
      for (const { queue, dueMs } of queues) enqueue.run(id, queue, wholeMs(dueMs));
    }
    return made.map(({ id }) => id);
  });
  return (writes) => writeAll.immediate(writes);
}

function prepareDeltas(database: Database.Database): (made: readonly LogWrite[]) => void {
  const drop = database.prepare('DELETE FROM tercet_delta WHERE transaction_id = ?');
  const add = database.prepare('INSERT OR REPLACE INTO tercet_delta (transaction_id, version, body) VALUES (?, ?, ?)');
  return (made) => {
    for (const { id, version, delta, dropsDeltas } of made) {
      if (dropsDeltas) drop.run(id);
      if (delta !== undefined) add.run(id, version, delta);
    }
  };
}

function diagnose(error: unknown): DriverDiagnosis {
  const code = String(fieldOf(error, 'code'));
  const message = String(fieldOf(error, 'message'));
  if (message.startsWith('no such table')) return { kind: 'missingTable' };
  if (/^no such column|has no column named/.test(message)) return { kind: 'missingColumn' };
  if (/^SQLITE_(TOOBIG|CONSTRAINT)/.test(code)) return { kind: 'badInput' };
  if (message.includes('bindings file')) {
    return {
      kind: 'misconfigured',
      remedy: 'Let better-sqlite3 build its addon: "npm rebuild better-sqlite3", or "pnpm approve-builds".',
    };
  }
  if (code === 'SQLITE_NOTADB') {
    return { kind: 'misconfigured', remedy: 'Name a new file, or one that holds a Tercet log. This one is unchanged.' };
  }
  if (/^SQLITE_(CANTOPEN|READONLY|PERM)/.test(code) || message.includes('directory does not exist')) {
    return {
      kind: 'misconfigured',
      remedy: 'Name a file in a directory that exists, and that this user can write to.',
    };
  }
  return { kind: 'unavailable', remedy: 'Check that the disk has room, and that no process keeps the file locked.' };
}
