/*
 * The index by which a claim finds one topic's messages without passing over another's backlog.
 *
 * It is no numbered migration. The inbox works without it, building it on a large table would block a start, and on
 * MySQL its statement is not safe to run again, as those of `busDdl` must be.
 */
import { messageOf } from '../../../kit/errors.js';
import type { Dialect } from '../../../sql/dialect.js';
import type { BusStore } from '../store.js';

const NAME = 'tercet_inbox_topic';

/** An index on this many rows is built in about a second, for which PostgreSQL and SQLite hold up writes. */
const BUILT_AT_START_MAX_ROWS = 500_000;

const LOOK_UP: Record<Dialect, string> = {
  mysql: `SHOW INDEX FROM tercet_inbox WHERE Key_name = '${NAME}'`,
  postgres: `SELECT 1 WHERE to_regclass('${NAME}') IS NOT NULL`,
  sqlite: `SELECT 1 FROM sqlite_master WHERE name = '${NAME}'`,
};

export function topicIndexStatement(dialect: Dialect): string {
  return `CREATE INDEX ${dialect === 'mysql' ? '' : 'IF NOT EXISTS '}${NAME} ON tercet_inbox (service, state, topic, due_ms, seq)`;
}

/** Says whether the index is there, having built it if that is allowed and quick. */
export async function ensureTopicIndex(store: BusStore, createTables: boolean): Promise<boolean> {
  const dialect = store.dialect.name;
  const givesRow = async (query: string): Promise<boolean> =>
    (await store.run((sql) => sql.query(query))).rows.length > 0;
  if (await givesRow(LOOK_UP[dialect])) return true;
  if (!createTables || (await givesRow(`SELECT 1 FROM tercet_inbox LIMIT 1 OFFSET ${BUILT_AT_START_MAX_ROWS}`))) {
    return false;
  }
  try {
    await store.run((sql) => sql.query(topicIndexStatement(dialect)));
    return true;
  } catch (error) {
    // Another instance may have won the race.
    if (await givesRow(LOOK_UP[dialect])) return true;
    store.environment.logger.info({ error: messageOf(error) }, "the inbox's index of topics was not built");
    return false;
  }
}
