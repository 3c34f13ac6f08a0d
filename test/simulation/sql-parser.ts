// Reads the SQL that the barrier and limits send, so that a change to a statement changes what the simulation does.
import { MYSQL } from '../../packages/sql/mysql.js';
import { POSTGRES } from '../../packages/sql/postgres.js';

export type Row = Readonly<Record<string, unknown>>;

export interface Bindings {
  readonly values: readonly unknown[];
  readonly nowMs: number;
  rowsOf(table: string): Iterable<Row>;
}

/** `outer` is the row of the query around a subquery. */
export type Expression = (bindings: Bindings, row: Row, outer?: Row) => unknown;
export type Named = readonly (readonly [name: string, value: Expression])[];

interface Filter {
  readonly table: string;
  readonly where: Expression;
}

export interface Insert {
  readonly kind: 'insert';
  readonly table: string;
  readonly rows: readonly Named[];
  readonly onConflict: 'fail' | 'nothing' | Named;
}

export interface Select extends Filter {
  readonly kind: 'select';
  readonly columns: Named;
  readonly orderBy: string | undefined;
  readonly limit: number;
  readonly locks: boolean;
}

export type Statement =
  | Insert
  | Select
  | ({ readonly kind: 'update'; readonly set: Named } & Filter)
  | ({ readonly kind: 'delete' } & Filter);

const CLOCKS = [MYSQL, POSTGRES].flatMap(({ nowMs, coarseNowMs }) => [nowMs, coarseNowMs]);
const TOKEN = /'[^']*'|[\w.]+|\S/g;
const parsed = new Map<string, Statement>();

/** Throws on anything that it does not know. */
export function parse(sql: string): Statement {
  let statement = parsed.get(sql);
  if (!statement) parsed.set(sql, (statement = new Parser(sql).statement()));
  return statement;
}

type Operator = (left: never, right: never) => unknown;

/** From the loosest binding to the tightest. */
const OPERATORS: readonly Readonly<Record<string, Operator>>[] = [
  { OR: (a, b) => a || b },
  { AND: (a, b) => a && b },
  {
    '=': (a, b) => a !== null && a === b,
    '<': (a, b) => a < b,
    '>': (a, b) => a > b,
    IS: (a, b) => a === b,
    LIKE: like,
  },
  { '+': (a: number, b: number) => a + b },
];

function like(text: string, pattern: string): boolean {
  return new RegExp(`^${pattern.replaceAll('.', '\\.').replaceAll('%', '.*')}$`).test(text);
}

class Parser {
  readonly #sql: string;
  readonly #tokens: string[];
  #parameters = 0;
  #alias: string | undefined;

  constructor(sql: string) {
    this.#sql = sql;
    this.#tokens = [...(CLOCKS.reduce((text, clock) => text.replaceAll(clock, 'NOW'), sql).match(TOKEN) ?? [])];
  }

  statement(): Statement {
    const statement = this.#anyStatement();
    if (this.#tokens.length > 0) this.#refuse();
    return statement;
  }

  #anyStatement(): Statement {
    if (this.#accept('INSERT INTO')) return this.#insert();
    if (this.#accept('SELECT')) return this.#select();
    if (this.#accept('DELETE FROM')) return { kind: 'delete', table: this.#next(), where: this.#where() };
    this.#expect('UPDATE');
    const table = this.#next();
    this.#expect('SET');
    return { kind: 'update', table, set: this.#assignments(), where: this.#where() };
  }

  #insert(): Insert {
    const table = this.#next();
    const names = this.#bracketed(() => this.#next());
    this.#expect('VALUES');
    const rows = this.#list(() =>
      this.#bracketed(() => this.#expression()).map((value, i) => [names[i] ?? this.#refuse(), value] as const),
    );
    if (this.#accept('ON CONFLICT DO NOTHING')) return { kind: 'insert', table, rows, onConflict: 'nothing' };
    const updates =
      this.#accept('ON DUPLICATE KEY UPDATE') || this.#accept('ON CONFLICT ( transaction_id , branch ) DO UPDATE SET');
    return { kind: 'insert', table, rows, onConflict: updates ? this.#assignments() : 'fail' };
  }

  #select(): Select {
    const columns = this.#list(() => {
      const first = this.#tokens[0] ?? '';
      const value = this.#expression();
      return [this.#accept('AS') ? this.#next() : first, value] as const;
    });
    const { table, where } = this.#accept('FROM') ? this.#source() : { table: '', where: () => true };
    const orderBy = this.#accept('ORDER BY') ? this.#next() : undefined;
    const limit = this.#accept('LIMIT') ? Number(this.#next()) : Infinity;
    return { kind: 'select', table, where, columns, orderBy, limit, locks: this.#accept('FOR UPDATE') };
  }

  #source(): Filter {
    const table = this.#next();
    this.#alias = /^[a-z]$/.test(this.#tokens[0] ?? '') ? this.#next() : undefined;
    this.#accept('FORCE INDEX ( PRIMARY )');
    return { table, where: this.#where() };
  }

  #where(): Expression {
    return this.#accept('WHERE') ? this.#expression() : () => true;
  }

  #assignments(): Named {
    return this.#list(() => {
      const name = this.#next();
      this.#expect('=');
      return [name, this.#expression()] as const;
    });
  }

  #expression(level = 0): Expression {
    const operators = OPERATORS[level];
    if (!operators) return this.#operand();
    let expression = this.#expression(level + 1);
    while (Object.hasOwn(operators, this.#tokens[0] ?? '')) {
      const [left, operate, right] = [expression, operators[this.#next()] as Operator, this.#expression(level + 1)];
      expression = (bindings, row, outer) =>
        operate(left(bindings, row, outer) as never, right(bindings, row, outer) as never);
    }
    return expression;
  }

  #operand(): Expression {
    if (this.#accept('( SELECT COUNT ( * ) FROM')) {
      const { table, where } = this.#source();
      this.#expect(')');
      return (bindings, outer) => [...bindings.rowsOf(table)].filter((row) => where(bindings, row, outer)).length;
    }
    const token = this.#next();
    if (token === '(') {
      const inner = this.#expression();
      this.#expect(')');
      return inner;
    }
    if (token === '?') {
      const index = this.#parameters++;
      return ({ values }) => values[index];
    }
    if (token === 'NOW') return ({ nowMs }) => nowMs;
    if (token === 'NULL') return () => null;
    if (/^\d+$|^'/.test(token)) {
      const constant = token.startsWith("'") ? token.slice(1, -1) : Number(token);
      return () => constant;
    }
    const [, alias, name = this.#refuse()] = /^(?:([a-z])\.)?([a-z_]+)$/.exec(token) ?? [];
    return alias === undefined || alias === this.#alias ? (_, row) => row[name] : (_, _row, outer) => outer?.[name];
  }

  #bracketed<T>(item: () => T): T[] {
    this.#expect('(');
    const items = this.#list(item);
    this.#expect(')');
    return items;
  }

  #list<T>(item: () => T): T[] {
    const items = [item()];
    while (this.#accept(',')) items.push(item());
    return items;
  }

  #accept(phrase: string): boolean {
    const words = phrase.split(' ');
    if (words.some((word, index) => this.#tokens[index] !== word)) return false;
    this.#tokens.splice(0, words.length);
    return true;
  }

  #expect(phrase: string): void {
    if (!this.#accept(phrase)) this.#refuse();
  }

  #next(): string {
    return this.#tokens.shift() ?? this.#refuse();
  }

  #refuse(): never {
    throw new Error(`The simulated database cannot read "${this.#tokens.slice(0, 5).join(' ')}" in: ${this.#sql}`);
  }
}
