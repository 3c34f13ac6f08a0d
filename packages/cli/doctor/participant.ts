// Reads a participant's barrier tables and settings, and changes nothing in its database.
import { messageOf, TercetError } from '../../kit/errors.js';
import type { LogSession } from '../../coordinator/store/driver.js';
import { loadDriver } from '../../coordinator/store/index.js';
import { Pool } from '../../coordinator/store/pool.js';
import { parseStoreUrl, type ServerStore } from '../../coordinator/store/store-url.js';

export const PAGE_ROWS = 500;

/** Far above a page's time on a busy database. */
const QUERY_TIMEOUT_MS = 30_000;

/** The ids in a cursor go into SQL. */
const PLAIN = /^[\w.]*$/;

export interface TryRow {
  readonly transaction_id: string;
  readonly branch: string;
  readonly log_id: string;
  readonly origin: string;
  readonly created_ms: number | string;
  /** 1 if its try ran, and neither its confirm nor its cancel has. */
  readonly is_open: number | string;
}

interface Server {
  readonly run: <T>(work: (session: LogSession) => Promise<T>) => Promise<T>;
  readonly close: () => void;
  readonly remedyFor: (error: unknown) => string;
}

interface Reader {
  query(sql: string): Promise<TryRow[]>;
  close(): void;
}

/** `undefined` for SQLite, whose settings belong to each connection. It fails if the server cannot be reached. */
export async function durabilityWarningsAt(url: string): Promise<string[] | undefined> {
  const database = parseStoreUrl(url);
  if (database.engine === 'sqlite') return undefined;
  const { run, close, remedyFor } = await serverAt(database);
  try {
    return await run((session) => session.durabilityWarnings());
  } catch (error) {
    const problem = `Cannot reach the participant's database at ${database.label} (${messageOf(error)}).`;
    throw new TercetError('UNAVAILABLE', `${problem} ${remedyFor(error)}`.trim());
  } finally {
    close();
  }
}

export interface TryPage {
  readonly rows: readonly TryRow[];
  /** The rows from the same place on, as they are now. */
  readonly readAgain: () => Promise<TryRow[]>;
}

/** Every try, a page at a time in the order of the primary key. */
export async function* triesAt(url: string): AsyncGenerator<TryPage> {
  const database = parseStoreUrl(url);
  function unreadable(error: unknown): never {
    const problem = `Cannot read the barrier tables in ${database.label} (${messageOf(error)}).`;
    throw new TercetError('UNAVAILABLE', `${problem} Check that this is a participant's own database.`);
  }
  const reader = await readerOf(database).catch(unreadable);
  const readAfter = async (last: TryRow | undefined): Promise<TryRow[]> =>
    reader.query(pageSql(last?.transaction_id ?? '', last?.branch ?? ''));
  try {
    for (let last: TryRow | undefined; ;) {
      const start = last;
      const readAgain = (): Promise<TryRow[]> => readAfter(start).catch(unreadable);
      const rows = await readAgain();
      yield { rows, readAgain };
      if (rows.length < PAGE_ROWS) return;
      last = rows.at(-1);
    }
  } finally {
    reader.close();
  }
}

function pageSql(id: string, branch: string): string {
  if (!PLAIN.test(id + branch)) throw new Error('tercet_try_log has a row that Tercet did not write');
  const lacks = (phase: string): string =>
    `NOT EXISTS (SELECT 1 FROM tercet_${phase}_log p WHERE p.transaction_id = t.transaction_id AND p.branch = t.branch)`;
  return `SELECT transaction_id, branch, log_id, origin, created_ms,
      CASE WHEN origin NOT IN ('cancel', 'fence') AND ${lacks('confirm')} AND ${lacks('cancel')} THEN 1 ELSE 0 END AS is_open
    FROM tercet_try_log t WHERE transaction_id >= '${id}' AND (transaction_id > '${id}' OR branch > '${branch}')
    ORDER BY transaction_id, branch LIMIT ${PAGE_ROWS}`;
}

async function readerOf(database: ReturnType<typeof parseStoreUrl>): Promise<Reader> {
  if (database.engine === 'sqlite') {
    // The log's own driver would create the file, and change its journal mode.
    const { default: Database } = await import('better-sqlite3');
    const file = new Database(database.path, { readonly: true, fileMustExist: true });
    return { query: (sql) => Promise.resolve(file.prepare<[], TryRow>(sql).all()), close: () => file.close() };
  }
  const { run, close } = await serverAt(database);
  return { query: (sql) => run((session) => session.query(sql)), close };
}

async function serverAt(database: ServerStore): Promise<Server> {
  const driver = await loadDriver(database);
  const pool = new Pool(() => driver.newSession(), 1);
  return {
    run: (work) => pool.run(QUERY_TIMEOUT_MS, work),
    close: () => pool.close(),
    remedyFor: (error) => {
      const diagnosis = driver.diagnose(error);
      return 'remedy' in diagnosis ? diagnosis.remedy.replace('store URL', 'URL') : '';
    },
  };
}
