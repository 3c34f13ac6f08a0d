import type { Dialect, SqlDialect } from '../../sql/dialect.js';
import { dialectNamed } from '../../sql/dialects.js';
import { statementsAfter, type TableSet } from '../../sql/migrator.js';
import { topicIndexStatement } from './inbox/topic-index.js';

export const BUS_TABLES: TableSet = {
  title: "The bus's tables",
  tables: ['tercet_outbox', 'tercet_outbox_key', 'tercet_outbox_history', 'tercet_inbox', 'tercet_inbox_horizon'],
  versionRow: 'bus_schema_version',
  oldestProgramRow: 'bus_oldest_program',
  migrations: [{ oldestProgram: 1, steps: firstTables }],
  remedyIfMissing: ({ name }) =>
    `Start a bus with createTables on, or run the statements of busDdl('${name}') in a migration.`,
};

/**
 * The statements that create the outbox and the inbox, for teams that run their own migrations and set
 * `createTables: false`. Run them after those of `barrierDdl`. Each is safe to run again. `mysql` covers MariaDB.
 *
 * @example
 * for (const sql of busDdl('postgres')) await knex.raw(sql);
 */
export function busDdl(dialect: Dialect): string[] {
  const statements = statementsAfter(0, BUS_TABLES, dialectNamed(dialect));
  return dialect === 'mysql' ? statements : [...statements, topicIndexStatement(dialect)];
}

function firstTables(dialect: SqlDialect): string[] {
  const { types } = dialect;
  const table = (name: string, columns: string[], indexes?: Record<string, string>): string[] =>
    dialect.createTable({ name, columns, indexes });
  const service = `service ${types.ascii(100)} NOT NULL`;
  const topic = `topic ${types.ascii(100)} NOT NULL`;
  const id = `id ${types.ascii(36)} NOT NULL`;
  const queueColumns = [
    `seq ${types.sequence}`,
    service,
    topic,
    `state ${types.ascii(8)} NOT NULL`,
    'due_ms BIGINT NOT NULL',
    'ready_ms BIGINT NOT NULL',
    `lane ${types.ascii(32)}`,
    'followed BIGINT NOT NULL DEFAULT 0',
    `claim ${types.ascii(16)}`,
    'failures INTEGER NOT NULL DEFAULT 0',
    `error ${types.bytes}`,
    'size INTEGER NOT NULL',
    `details ${types.bytes}`,
    `event ${types.bytes}`,
  ];
  const queueIndexes = { due: 'service, state, due_ms, seq', lane: 'lane, seq' };
  const outboxColumns = [
    id,
    'created_ms BIGINT NOT NULL',
    'sends INTEGER NOT NULL DEFAULT 0',
    `receipts ${types.bytes}`,
  ];
  const inboxColumns = [`digest ${types.ascii(32)} NOT NULL UNIQUE`, 'event_ms BIGINT', 'too_old INTEGER NOT NULL'];
  return [
    ...table('tercet_outbox', [...queueColumns, ...outboxColumns], { ...queueIndexes, id: 'id' }),
    ...table('tercet_outbox_key', [`lane ${types.ascii(32)} NOT NULL PRIMARY KEY`, 'used_ms BIGINT NOT NULL']),
    ...table(
      'tercet_outbox_history',
      [
        `seq ${types.sequence}`,
        service,
        topic,
        id,
        'created_ms BIGINT NOT NULL',
        'completed_ms BIGINT NOT NULL',
        'sends INTEGER NOT NULL',
        `receipts ${types.bytes} NOT NULL`,
        `event ${types.bytes} NOT NULL`,
      ],
      { completed: 'service, completed_ms, seq', id: 'id' },
    ),
    ...table('tercet_inbox', [...queueColumns, ...inboxColumns], queueIndexes),
    // Last, so that where it exists all the rest do.
    ...table('tercet_inbox_horizon', [service, topic, 'purged_ms BIGINT NOT NULL', 'PRIMARY KEY (service, topic)']),
  ];
}
