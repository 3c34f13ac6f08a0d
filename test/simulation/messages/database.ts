import { messageOf } from '../../../packages/kit/errors.js';
import { busDdl } from '../../../packages/messaging/index.js';
import { barrierDdl } from '../../../packages/service/barrier/schema.js';
import { limitsDdl } from '../../../packages/service/limits/table.js';
import type {
  AdoptedTransaction,
  Database,
  LocalTransaction,
  SqlResult,
  SqlValue,
} from '../../../packages/service/database/port.js';
import type { Process } from '../scheduler.js';
import { SimulatedError, type World } from '../world.js';
import type { Commit } from './coverage.js';
import { MemoryDatabase } from './sqlite.js';

/**
 * The changes of rows that are watched: each one's name, the kind of commit that it makes, and its trigger. They rest on
 * the stored format, and not on the text of the product's statements.
 */
const WATCHED = [
  ['published', 'publish', 'INSERT ON tercet_outbox', 'true'],
  ['claimed to send', 'outbox claim', 'UPDATE ON tercet_outbox', "NEW.claim <> coalesce(OLD.claim, '')"],
  ['left the outbox', 'send', 'DELETE ON tercet_outbox', 'true'],
  ['sent', 'send', 'UPDATE ON tercet_outbox', 'OLD.sends = 0 AND NEW.sends > 0'],
  ['resent', 'send', 'UPDATE ON tercet_outbox', 'OLD.sends > 0 AND NEW.sends > OLD.sends'],
  ['unsent', 'send', 'UPDATE ON tercet_outbox', 'NEW.failures > OLD.failures'],
  ['got a receipt', 'receipt', 'UPDATE ON tercet_outbox', 'NEW.receipts IS NOT OLD.receipts'],
  ['archived', 'receipt', 'INSERT ON tercet_outbox_history', 'true'],
  ['stored', 'intake', 'INSERT ON tercet_inbox', 'true'],
  ['claimed to run', 'inbox claim', 'UPDATE ON tercet_inbox', "NEW.claim <> coalesce(OLD.claim, '')"],
  ['renewed', 'renewal', 'UPDATE ON tercet_inbox', 'NEW.claim = OLD.claim AND NEW.due_ms > OLD.due_ms'],
  ['done', 'subscriber', 'UPDATE ON tercet_inbox', "NEW.state = 'done' AND OLD.state <> 'done'"],
  ['failed', 'failure', 'UPDATE ON tercet_inbox', "NEW.failures > OLD.failures AND NEW.state <> 'dead'"],
  ['dead', 'failure', 'UPDATE ON tercet_inbox', "NEW.state = 'dead' AND OLD.state <> 'dead' AND NOT NEW.too_old"],
  ['too old', 'failure', 'UPDATE ON tercet_inbox', "NEW.state = 'dead' AND OLD.state <> 'dead' AND NEW.too_old"],
  ['left to others', 'failure', 'UPDATE ON tercet_inbox', "NEW.claim LIKE 'L%' AND NEW.claim <> OLD.claim"],
  ['revived', 'repair', 'UPDATE ON tercet_inbox', "OLD.state = 'dead' AND NEW.state IN ('new', 'retry')"],
  ['dropped', 'repair', 'UPDATE ON tercet_inbox', "NEW.state = 'dropped' AND OLD.state <> 'dropped'"],
  ['purged', 'inbox purge', 'DELETE ON tercet_inbox', 'true'],
  ['marked', 'marker', 'INSERT ON tercet_try_log', "NEW.origin = 'try'"],
  ['shut out', 'check-back', 'INSERT ON tercet_try_log', "NEW.origin <> 'try'"],
] as const satisfies readonly (readonly [string, Commit, string, string])[];

export interface RowChange {
  readonly name: (typeof WATCHED)[number][0];
  readonly service: string;
  /** Null if the row no longer holds its event. */
  readonly id: string | null;
  /** If it is a resend, the services whose receipts it says are missing. */
  readonly awaits: readonly string[];
}

const SCHEMA = [
  ...barrierDdl('sqlite'),
  ...busDdl('sqlite'),
  ...limitsDdl('sqlite'),
  ...WATCHED.map(([, , event, condition], index) => {
    const row = event.startsWith('INSERT') ? 'NEW' : 'OLD';
    const attribute = (name: string): string => `CAST(${row}.event AS TEXT) ->> '${name}'`;
    const about = event.endsWith('try_log')
      ? `'', ${row}.transaction_id, NULL`
      : `${row}.service, ${attribute('id')}, ${attribute('tercetawaits')}`;
    return `CREATE TRIGGER watch${index} AFTER ${event} WHEN ${condition} BEGIN SELECT changed(${index}, ${about}); END`;
  }),
].join(';');

/** What the application can do in a local transaction. Its own writes are these callbacks, and take no lock. */
export interface Tx {
  onCommit(effect: () => void): void;
  /** Called once it has committed or never can. */
  onEnd(listener: () => void): void;
  /** Called if its process is told that it has failed. */
  onFailure(listener: () => void): void;
}

/**
 * A service's database, which runs the product's own SQL. A transaction holds the one lock from its first statement to
 * its end, so subscribers run side by side, and the bus's bookkeeping one transaction at a time.
 */
export class BusDatabase {
  readonly sqlite: MemoryDatabase;
  readonly open = new Set<Transaction>();
  holder: Transaction | undefined;
  readonly waiting: (() => void)[] = [];
  /** Until when each process cannot reach it. */
  readonly cutOff = new Map<Process, number>();

  constructor(
    readonly name: string,
    readonly world: World,
    readonly committed: (change: RowChange) => void,
  ) {
    this.sqlite = MemoryDatabase.borrow(SCHEMA, world.scheduler);
  }

  clientFor(process: Process): Database<Tx> {
    const { scheduler, chance } = this.world;
    process.onDeath.push(() =>
      scheduler.after(chance.scale(1, 500), () => {
        for (const transaction of this.open) if (transaction.process === process) transaction.drop();
      }),
    );
    return {
      dialect: 'sqlite',
      connectionsMax: chance.pick([4, 10, 10]),
      transaction: (work, { lockWaitMs }) => new Transaction(this, process, lockWaitMs).run(work),
      adopt: (tx) => tx as Transaction,
    };
  }

  /** Names a row that awaits something, if there is one. */
  unfinished(): string | undefined {
    if (this.holder) return `${this.name} has an open transaction`;
    const [row] = this.sqlite.run(
      `SELECT 'outbox' AS box, service, state, CAST(event AS TEXT) ->> 'id' AS id FROM tercet_outbox UNION ALL
      SELECT 'inbox', service, state, CAST(event AS TEXT) ->> 'id' FROM tercet_inbox WHERE state NOT IN ('done', 'dropped')`,
    ).rows as Record<string, string>[];
    return row && `the ${row.box} of ${row.service} holds ${row.id} as ${row.state}`;
  }
}

class Transaction implements LocalTransaction<Tx>, AdoptedTransaction, Tx {
  readonly tx = this;
  readonly #database: BusDatabase;
  readonly #world: World;
  readonly #lockWaitMs: number;
  readonly #effects: (() => void)[] = [];
  readonly #onEnd: (() => void)[] = [];
  readonly #onFailure: (() => void)[] = [];
  readonly #afterCommit: (() => void)[] = [];
  #hasWritten = false;
  #commitSent = false;
  /** What ended the transaction. No statement runs after it. */
  #endedBy: Error | undefined;
  #reject: (error: unknown) => void = () => {};

  constructor(
    database: BusDatabase,
    readonly process: Process,
    lockWaitMs: number,
  ) {
    this.#database = database;
    this.#world = database.world;
    this.#lockWaitMs = lockWaitMs;
  }

  onCommit(effect: () => void): void {
    this.#effects.push(effect);
  }

  onEnd(listener: () => void): void {
    this.#onEnd.push(listener);
  }

  onFailure(listener: () => void): void {
    this.#onFailure.push(listener);
  }

  afterCommit(callback: () => void): void {
    this.#afterCommit.push(callback);
  }

  run<T>(work: (local: LocalTransaction<Tx>) => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.#reject = reject;
      const start = (): void => {
        this.#database.open.add(this);
        work(this).then(
          (value) => (this.#endedBy ? this.#rollBack(this.#endedBy) : this.#commit(() => resolve(value))),
          (error: unknown) => this.#rollBack(this.#endedBy ?? error),
        );
      };
      this.process.send(this.#world.latencyMs(), start, this.process);
    });
  }

  query(sql: string, values?: readonly SqlValue[]): Promise<SqlResult> {
    const database = this.#database;
    const { process } = this;
    return new Promise((resolve, reject) => {
      let cancelTimer: (() => void) | undefined;
      const attempt = (): void => {
        if (!this.#endedBy && (database.holder ??= this) !== this) {
          database.waiting.push(() => process.receive(attempt));
          cancelTimer ??= process.after(this.#lockWaitMs, () => {
            this.#end(Object.assign(new SimulatedError('the database is locked'), { code: 'SQLITE_BUSY' }));
            attempt();
          });
          return;
        }
        cancelTimer?.();
        try {
          resolve(this.#execute(sql, values));
        } catch (error) {
          if (this.#endedBy) reject(this.#endedBy);
          else this.#world.violate('no failure without a cause', `${messageOf(error)}, in: ${sql}`);
        }
      };
      const isMarker = sql.includes('INTO tercet_try_log');
      if (isMarker && this.#world.strikes('marker delayed', process.name))
        process.after(this.#world.delayMs(), attempt);
      else process.receive(attempt);
    });
  }

  abort(): void {
    if (!this.#commitSent) this.#rollBack(new SimulatedError('the transaction was aborted'));
  }

  /** The server has noticed that the client is gone. */
  drop(): void {
    if (!this.#commitSent) this.#end(new SimulatedError('the client is gone'));
  }

  #execute(sql: string, values: readonly SqlValue[] | undefined): SqlResult {
    const { sqlite, cutOff } = this.#database;
    if (this.process.nowMs < (cutOff.get(this.process) ?? 0)) this.#end(new SimulatedError('no connection'));
    if (!this.#endedBy && sqlite.writes(sql)) {
      if (!this.#hasWritten) sqlite.run('SAVEPOINT local');
      this.#hasWritten = true;
      if (this.#world.strikes('bus: connection lost', this.process.name))
        this.#end(new SimulatedError('no connection'));
    }
    if (this.#endedBy) throw this.#endedBy;
    return sqlite.run(sql, values);
  }

  #commit(committed: () => void): void {
    const world = this.#world;
    const { process } = this;
    const { sqlite } = this.#database;
    // Most are polls that found nothing, and are not worth an event or a fault.
    if (!this.#hasWritten && this.#effects.length === 0) {
      this.#end(COMMITTED);
      return committed();
    }
    const changes = this.#hasWritten
      ? (sqlite.changes.splice(0) as [number, string, string | null, string | null][])
      : [];
    const watched = changes.map(([index, service, id, awaits]) => ({ watch: WATCHED[index]!, service, id, awaits }));
    const kinds = new Set(watched.map(({ watch }) => watch[1]));
    for (const kind of kinds) world.reach(`before local commit: ${kind}`, process);
    if (!process.alive) return;
    this.#commitSent = true;
    const fail = (error: Error): void => {
      this.#end(error);
      process.receive(() => this.#fail(error));
    };
    process.send(world.strikes('bus: database slow', process.name) ? world.delayMs() : world.latencyMs(), () => {
      if (this.#endedBy) return fail(this.#endedBy);
      if (world.strikes('bus: deadlock', process.name))
        return fail(Object.assign(new SimulatedError('deadlock'), { code: 'SQLITE_BUSY_SNAPSHOT' }));
      const isCutOff = kinds.has('marker') && world.strikes('database lost at the commit of a marker', process.name);
      if (isCutOff) this.#database.cutOff.set(process, process.nowMs + world.delayMs());
      if (isCutOff ? world.chance.happens(0.5) : world.strikes('bus: commit unknown, not made', process.name))
        return fail(new SimulatedError('no reply'));
      for (const effect of this.#effects) effect();
      for (const { watch, service, id, awaits } of watched) {
        world.trace?.(process.name, `commits: ${id ?? 'a finished message'} ${watch[0]}`);
        this.#database.committed({ name: watch[0], service, id, awaits: awaits?.split(' ').slice(1) ?? [] });
      }
      this.#end(COMMITTED);
      for (const kind of kinds) world.reach(`after local commit: ${kind}`, process);
      if (isCutOff || world.strikes('bus: commit unknown, made', process.name))
        return fail(new SimulatedError('no reply'));
      process.receive(() => {
        committed();
        for (const callback of this.#afterCommit) callback();
      });
    });
  }

  #rollBack(error: unknown): void {
    this.#world.trace?.(this.process.name, `rolls back: ${messageOf(error)}`);
    this.process.receive(() => {
      this.#end(new SimulatedError('the transaction was rolled back'));
      this.#fail(error);
    });
  }

  #fail(error: unknown): void {
    for (const listener of this.#onFailure.splice(0)) listener();
    this.#reject(error);
  }

  #end(cause: Error): void {
    if (this.#endedBy) return;
    this.#endedBy = cause;
    const database = this.#database;
    database.open.delete(this);
    for (const listener of this.#onEnd) listener();
    if (database.holder !== this) return;
    if (this.#hasWritten) {
      if (cause !== COMMITTED) database.sqlite.run('ROLLBACK TO local');
      database.sqlite.run('RELEASE local');
      database.sqlite.changes.length = 0;
    }
    database.holder = undefined;
    const waiting = database.waiting.splice(0);
    if (waiting.length > 0) this.#world.scheduler.after(0, () => waiting.forEach((wake) => wake()));
  }
}

const COMMITTED = new SimulatedError('the transaction has committed');
