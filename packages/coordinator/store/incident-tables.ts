// Migration 6: what services report of their dead letters, what operators order for them, what leads to an audit entry,
// and which notices the webhook has had. Users' text is kept in digests and in JSON, out of reach of any collation.
import { hash } from 'node:crypto';
import { TercetError } from '../../kit/errors.js';
import type { Dialect, SqlDialect } from '../../sql/dialect.js';
import { dialectNamed } from '../../sql/dialects.js';
import { copyPostgresGrants } from './second-format.js';
import type { Statements, WithStatements } from './statements.js';

const INCIDENT_VERSION = 6;

export const NOT_MIGRATED =
  'The log lacks the tables for services\' dead letters. Run "tercet migrate", with --switch if "tercet doctor" says so.';

function statementsFor(name: Dialect): string[] {
  const dialect = dialectNamed(name);
  const { ascii, bytes } = dialect.types;
  const digest = `${ascii(32)} NOT NULL`;
  const id = `${ascii(36)} NOT NULL`;
  const details = `details ${bytes} NOT NULL`;
  return [
    {
      name: 'tercet_letter_report',
      columns: [`source ${digest} PRIMARY KEY`, `digest ${digest}`, 'heard_ms BIGINT NOT NULL', details],
    },
    { name: 'tercet_letter_order', columns: [`id ${id} PRIMARY KEY`, `source ${digest}`, details] },
    {
      name: 'tercet_audit_link',
      columns: [`audit_id ${id}`, `subject ${digest}`, 'PRIMARY KEY (audit_id, subject)'],
      indexes: { by_subject: 'subject, audit_id' },
    },
    { name: 'tercet_notice', columns: [`id ${ascii(32)} NOT NULL PRIMARY KEY`] },
  ].flatMap((table) => [
    ...dialect.createTable(table),
    ...(name === 'postgres' ? [copyPostgresGrants(table.name)] : []),
  ]);
}

export const INCIDENT_TABLES = {
  sqlite: statementsFor('sqlite'),
  mysql: statementsFor('mysql'),
  postgres: statementsFor('postgres'),
};

/** Stands for some names in an index, as a literal. */
export function digestLiteral(dialect: SqlDialect, ...names: string[]): string {
  return dialect.text(hash('sha256', JSON.stringify(names)).slice(0, 32));
}

/** A coordinator also runs on a log that has not had this migration, and follows when it comes. */
export class IncidentTables {
  readonly #run: WithStatements;
  #exist = false;

  constructor(withStatements: WithStatements) {
    this.#run = withStatements;
  }

  async exist(): Promise<boolean> {
    return (this.#exist ||= await this.#run('others', async (sql) => {
      const [meta] = await sql.query<{ schema_version: number }>('SELECT schema_version FROM tercet_meta WHERE id = 1');
      return Number(meta?.schema_version) >= INCIDENT_VERSION;
    }));
  }

  /** Gives undefined without them. */
  async ifAny<T>(pool: Parameters<WithStatements>[0], work: (sql: Statements) => Promise<T>): Promise<T | undefined> {
    return (await this.exist()) ? this.#run(pool, work) : undefined;
  }

  async required<T>(pool: Parameters<WithStatements>[0], work: (sql: Statements) => Promise<T>): Promise<T> {
    if (await this.exist()) return this.#run(pool, work);
    throw new TercetError('INVALID_ARGUMENT', NOT_MIGRATED);
  }
}
