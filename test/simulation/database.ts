import { messageOf } from '../../packages/kit/errors.js';
import type {
  AdoptedTransaction,
  Database,
  LocalTransaction,
  SqlResult,
  SqlValue,
} from '../../packages/service/database/port.js';
import type { Publication } from './holds.js';
import type { Effect } from './oracle.js';
import { type StepEffect, workName } from './sagas/record.js';
import { EPOCH_MS, type Process } from './scheduler.js';
import { parse } from './sql-parser.js';
import { type Execution, Session, Tables } from './tables.js';
import type { FlowEffect } from './workflows/oracle.js';
import { SimulatedError, type World } from './world.js';

export type AnyEffect = Effect | StepEffect | FlowEffect;

/** Is told what each transaction has committed. */
export interface DatabaseWatcher {
  committed(who: string, effects: readonly AnyEffect[]): void;
  readonly holds?: { published(publication: Publication): void };
}

/** What the application's handlers can do in a local transaction. */
export interface Tx {
  /** Locks the account's row. The effect counts if the transaction commits. */
  write(account: number, effect?: AnyEffect): Promise<unknown>;
  /** It counts if the transaction commits. */
  publish(publication: Publication): Promise<unknown>;
}

const DRIVER_FIELDS = {
  mysql: {
    deadlock: { errno: 1213, sqlState: '40001' },
    lockTimeout: { errno: 1205, sqlState: 'HY000' },
    duplicateKey: { errno: 1062, sqlState: '23000' },
  },
  postgres: { deadlock: { code: '40P01' }, lockTimeout: { code: '55P03' }, duplicateKey: { code: '23505' } },
};

const NOTHING: SqlResult = { rows: [], affected: 0 };

/** A participant's database server. */
export class DatabaseServer {
  readonly name: string;
  readonly world: World;
  readonly oracle: DatabaseWatcher;
  readonly dialect: 'mysql' | 'postgres';
  readonly tables = new Tables();
  readonly open = new Set<Connection>();

  constructor(name: string, world: World, oracle: DatabaseWatcher) {
    this.name = name;
    this.world = world;
    this.oracle = oracle;
    this.dialect = world.chance.pick(['mysql', 'postgres']);
    // Now and then the instances race to give it its identity.
    if (!world.chance.happens(0.95)) return;
    for (const [name, value] of Object.entries({ identity: world.chance.hex(8), schema_version: '1' })) {
      this.tables.rows.get('tercet_database')?.set(name, { name, value });
    }
  }

  clientFor(process: Process): Database<Tx> {
    const { scheduler, chance } = this.world;
    process.onDeath.push(() =>
      scheduler.after(chance.scale(1, 500), () => {
        for (const connection of this.open) if (connection.process === process) connection.drop();
      }),
    );
    return {
      dialect: this.dialect,
      connectionsMax: this.world.calm ? 10 : chance.pick([3, 4, 10, 10]),
      transaction: (work, { lockWaitMs }) => new Connection(this, process, lockWaitMs).run(work),
      adopt: (tx) => [...this.open].find((connection) => connection.tx === tx) ?? GONE,
    };
  }
}

class Connection implements LocalTransaction<Tx>, AdoptedTransaction {
  readonly process: Process;
  readonly tx: Tx = {
    write: (account, effect) => this.#write(account, effect),
    publish: (publication) =>
      this.#statement(() => {
        this.#publication = publication;
        return NOTHING;
      }),
  };
  readonly #server: DatabaseServer;
  readonly #world: World;
  readonly #session: Session;
  readonly #lockWaitMs: number;
  readonly #effects: AnyEffect[] = [];
  readonly #afterCommit: (() => void)[] = [];
  #publication: Publication | undefined;
  /** What ended the transaction. No statement runs after it. */
  #endedBy: Error | undefined;
  #commitSent = false;
  #reject: (error: unknown) => void = () => {};

  constructor(server: DatabaseServer, process: Process, lockWaitMs: number) {
    this.process = process;
    this.#server = server;
    this.#world = server.world;
    this.#session = new Session(server.tables, server.dialect);
    this.#lockWaitMs = lockWaitMs;
  }

  run<T>(work: (local: LocalTransaction<Tx>) => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.#reject = reject;
      const { chance } = this.#world;
      const delayMs = this.#world.strikes('connection slow', this.process.name) ? chance.scale(10, 400) : 0;
      const start = (): void => {
        this.#server.open.add(this);
        work(this).then(
          (value) => (this.#endedBy ? reject(this.#endedBy) : this.#commit(() => resolve(value))),
          (error: unknown) => this.#rollBack(this.#endedBy ?? error),
        );
      };
      this.process.send(delayMs, start, this.process);
    });
  }

  query(sql: string, values: readonly SqlValue[] = []): Promise<SqlResult> {
    return this.#statement(() => {
      const statement = parse(sql);
      const execution = this.#session.execute(statement, values, EPOCH_MS + Math.floor(this.#world.scheduler.nowMs));
      if (statement.kind === 'delete' && statement.table === 'tercet_cancel_log')
        this.#world.saw('barrier rows purged');
      if (values.length > 0) this.#world.trace?.(this.process.name, describe(sql, values, execution));
      return execution;
    });
  }

  afterCommit(callback: () => void): void {
    this.#afterCommit.push(callback);
  }

  abort(): void {
    if (this.#commitSent) return;
    if (this.#effects.some(({ phase }) => phase === 'try')) this.#world.saw('try rolled back at the deadline');
    this.#rollBack(new SimulatedError('the transaction was aborted'));
  }

  /** The server has noticed that the client is gone. */
  drop(): void {
    if (!this.#commitSent) this.#end(new SimulatedError('the client is gone'));
  }

  #write(account: number, effect?: AnyEffect): Promise<SqlResult> {
    return this.#statement(() => {
      const blockedBy = this.#session.lock(`account ${account}`);
      if (blockedBy) return { blockedBy };
      if (effect) this.#effects.push(effect);
      return NOTHING;
    });
  }

  #statement(execute: () => Execution): Promise<SqlResult> {
    const world = this.#world;
    const { process } = this;
    return new Promise((resolve, reject) => {
      let waiting = true;
      const fail = (error: Error, endsTransaction = true): void => {
        waiting = false;
        this.#session.waitingFor = undefined;
        if (endsTransaction) this.#end(error);
        process.receive(() => reject(error));
      };
      const attempt = (): void => {
        if (!waiting) return;
        this.#session.waitingFor = undefined;
        if (this.#endedBy) return fail(this.#endedBy);
        let execution: Execution;
        try {
          execution = execute();
        } catch (error) {
          return world.violate(undefined, messageOf(error));
        }
        if (execution === 'duplicateKey') return fail(this.#error(execution), this.#server.dialect === 'postgres');
        if ('rows' in execution) {
          waiting = false;
          return process.receive(() => resolve(execution));
        }
        if (!this.#waitFor(execution.blockedBy, attempt)) return fail(this.#error('deadlock'));
        world.scheduler.after(this.#lockWaitMs, () => {
          if (!waiting) return;
          world.saw('row lock timed out');
          fail(this.#error('lockTimeout'));
        });
      };
      process.send(this.#latencyMs(), () => {
        if (world.strikes('database deadlock', process.name)) fail(this.#error('deadlock'));
        else if (world.strikes('database connection lost', process.name)) fail(new SimulatedError('connection lost'));
        else attempt();
      });
    });
  }

  /** False if the wait would close a cycle. */
  #waitFor(holder: Session, wake: () => void): boolean {
    for (let other: Session | undefined = holder; other; other = other.waitingFor) {
      if (other !== this.#session) continue;
      this.#world.saw('real deadlock');
      return false;
    }
    this.#world.saw('row lock waited for');
    this.#session.waitingFor = holder;
    holder.onEnd.push(() => this.#world.scheduler.after(this.#world.latencyMs(), wake));
    return true;
  }

  #commit(committed: () => void): void {
    const world = this.#world;
    const { process } = this;
    const [first] = this.#effects;
    const otherwise = this.#publication ? 'notice' : 'barrier only';
    const kind = first && 'step' in first ? workName(first.phase, first.step.index) : (first?.phase ?? otherwise);
    world.reach(`before local commit: ${kind}`, process);
    if (!process.alive) return;
    this.#commitSent = true;
    const fail = (error: Error): void => {
      this.#end(error);
      process.receive(() => this.#reject(error));
    };
    process.send(this.#latencyMs(), () => {
      if (this.#endedBy) return fail(this.#endedBy);
      if (world.strikes('database deadlock', process.name)) return fail(this.#error('deadlock'));
      if (world.strikes('local commit unknown, not made', process.name)) return fail(new SimulatedError('no reply'));
      this.#session.end(true);
      this.#server.oracle.committed(process.name, this.#effects);
      if (this.#publication) this.#server.oracle.holds?.published(this.#publication);
      world.reach(`after local commit: ${kind}`, process);
      if (world.strikes('local commit unknown, made', process.name)) return fail(new SimulatedError('no reply'));
      this.#end(COMMITTED);
      for (const callback of [...this.#afterCommit, committed]) process.receive(callback);
    });
  }

  #rollBack(error: unknown): void {
    this.#endedBy ??= new SimulatedError('the transaction was rolled back');
    this.#world.trace?.(this.process.name, `rolls back: ${messageOf(error)}`);
    this.process.send(0, () => this.#end(this.#endedBy as Error));
    this.process.defer(() => this.#reject(error));
  }

  #end(cause: Error): void {
    this.#endedBy ??= cause;
    this.#session.end(false);
    this.#server.open.delete(this);
  }

  #latencyMs(): number {
    return this.#world.strikes('database slow', this.process.name) ? this.#world.delayMs() : this.#world.latencyMs();
  }

  #error(failure: keyof typeof DRIVER_FIELDS.mysql): Error {
    return Object.assign(new SimulatedError(failure), DRIVER_FIELDS[this.#server.dialect][failure]);
  }
}

const GONE: AdoptedTransaction = {
  query: () => Promise.reject(new SimulatedError('the transaction has ended')),
  afterCommit() {},
};

const COMMITTED = new SimulatedError('the transaction has committed');

function describe(sql: string, values: readonly SqlValue[], execution: Execution): string {
  const [verb] = sql.split(' ');
  const table = sql.match(/tercet_\w+/g)?.at(-1);
  const bound = values.slice(0, 2).filter((value) => typeof value === 'string');
  if (execution === 'duplicateKey') return `${verb} ${table} ${bound.join(' ')}: duplicate`;
  const result = 'rows' in execution ? `${execution.rows.length + execution.affected} rows` : 'waits for a lock';
  return `${verb} ${table} ${bound.join(' ')}: ${result}`;
}
