// Rows, row locks and rollback, at the isolation level READ COMMITTED.
import { barrierDdl } from '../../packages/service/barrier/schema.js';
import { limitsDdl } from '../../packages/service/limits/table.js';
import type { SqlResult } from '../../packages/service/database/port.js';
import type { Bindings, Insert, Named, Row, Statement } from './sql-parser.js';

interface Schema {
  readonly key: readonly string[];
  readonly defaults: Row;
}

const SCHEMAS = new Map([...barrierDdl('postgres'), ...limitsDdl('postgres').slice(0, 1)].map(readSchema));
const NO_ROW: Row = {};

/** A statement that is `blocked` has changed nothing, and is run again once the lock is free. */
export type Execution = SqlResult | { readonly blockedBy: Session } | 'duplicateKey';

export class Tables {
  readonly rows = new Map([...SCHEMAS.keys()].map((table) => [table, new Map<string, Row>()]));
  readonly locks = new Map<string, Session>();
}

/** One transaction's view of the tables. */
export class Session {
  waitingFor: Session | undefined;
  readonly onEnd: (() => void)[] = [];
  readonly #tables: Tables;
  /** What an insert that turns into an update counts as. */
  readonly #upsertCount: number;
  readonly #changes = new Map<string, Map<string, Row | undefined>>();
  readonly #held: string[] = [];

  constructor(tables: Tables, dialect: 'mysql' | 'postgres') {
    this.#tables = tables;
    this.#upsertCount = dialect === 'mysql' ? 2 : 1;
  }

  /** Returns the holder, if that is another session. */
  lock(name: string): Session | undefined {
    const holder = this.#tables.locks.get(name);
    if (holder) return holder === this ? undefined : holder;
    this.#tables.locks.set(name, this);
    this.#held.push(name);
    return undefined;
  }

  execute(statement: Statement, values: readonly unknown[], nowMs: number): Execution {
    const bindings: Bindings = { values, nowMs, rowsOf: (table) => this.#visible(table).values() };
    if (statement.kind === 'insert') return this.#insert(statement, bindings);
    const { table, where } = statement;
    const matches: [string, Row][] = table === '' ? [['', NO_ROW]] : [];
    if (table !== '') for (const entry of this.#visible(table)) if (where(bindings, entry[1])) matches.push(entry);
    if (statement.kind !== 'select' || statement.locks) {
      for (const [key] of matches) {
        const blockedBy = this.lock(table + key);
        if (blockedBy) return { blockedBy };
      }
    }
    if (statement.kind === 'select') {
      const { orderBy, limit, columns } = statement;
      if (orderBy) matches.sort(([, a], [, b]) => (String(a[orderBy]) < String(b[orderBy]) ? -1 : 1));
      return { rows: matches.slice(0, limit).map(([, row]) => assign({}, columns, bindings, row)), affected: 0 };
    }
    for (const [key, row] of matches) {
      this.#change(table, key, statement.kind === 'update' ? assign(row, statement.set, bindings, row) : undefined);
    }
    return { rows: [], affected: matches.length };
  }

  end(commit: boolean): void {
    if (commit) for (const [table, changes] of this.#changes) apply(changes, this.#committed(table));
    this.#changes.clear();
    this.waitingFor = undefined;
    for (const name of this.#held.splice(0)) this.#tables.locks.delete(name);
    for (const listener of this.onEnd.splice(0)) listener();
  }

  #insert({ table, rows, onConflict }: Insert, bindings: Bindings): Execution {
    const { key: keyColumns, defaults } = SCHEMAS.get(table) as Schema;
    const visible = this.#visible(table);
    const fresh = rows.map((named) => {
      const row = assign(defaults, named, bindings, NO_ROW);
      return [keyColumns.map((column) => row[column]).join(), row] as const;
    });
    for (const [key] of fresh) {
      // Only an update of an existing row takes its lock.
      if (visible.has(key) && typeof onConflict === 'string') continue;
      const blockedBy = this.lock(table + key);
      if (blockedBy) return { blockedBy };
    }
    // A row also conflicts with those before it in its own statement.
    const repeatsItself = new Set(fresh.map(([key]) => key)).size < fresh.length;
    if (onConflict === 'fail' && (repeatsItself || fresh.some(([key]) => visible.has(key)))) return 'duplicateKey';
    let affected = 0;
    for (const [key, row] of fresh) {
      const existing = this.#changes.get(table)?.get(key) ?? visible.get(key);
      if (!existing) {
        this.#change(table, key, row);
        affected++;
      } else if (typeof onConflict !== 'string') {
        this.#change(table, key, assign(existing, onConflict, bindings, existing));
        affected += this.#upsertCount;
      }
    }
    return { rows: [], affected };
  }

  #change(table: string, key: string, row: Row | undefined): void {
    this.#changes.set(table, (this.#changes.get(table) ?? new Map<string, Row | undefined>()).set(key, row));
  }

  #visible(table: string): ReadonlyMap<string, Row> {
    const changes = this.#changes.get(table);
    return changes ? apply(changes, new Map(this.#committed(table))) : this.#committed(table);
  }

  #committed(table: string): Map<string, Row> {
    const rows = this.#tables.rows.get(table);
    if (!rows) throw new Error(`The simulated database has no table ${table}`);
    return rows;
  }
}

function assign(base: Row, named: Named, bindings: Bindings, from: Row): Row {
  const row = { ...base };
  for (const [name, value] of named) row[name] = value(bindings, from);
  return row;
}

function apply(changes: ReadonlyMap<string, Row | undefined>, rows: Map<string, Row>): Map<string, Row> {
  for (const [key, row] of changes) {
    if (row) rows.set(key, row);
    else rows.delete(key);
  }
  return rows;
}

function readSchema(ddl: string): [string, Schema] {
  const columns = [...ddl.matchAll(/^ {2}([a-z_]+) .*?(?:DEFAULT (\d+))?,$/gm)];
  const defaults = Object.fromEntries(columns.map(([, name = '', value]) => [name, value ? Number(value) : null]));
  const key = /PRIMARY KEY \((.*)\)/.exec(ddl)?.[1]?.split(', ') ?? [];
  return [/EXISTS (\w+)/.exec(ddl)?.[1] ?? '', { key, defaults }];
}
