// The starts that local transactions have committed, until the log has them. Like a message's marker, each is a row of
// tercet_try_log that no purge takes, so that start({ tx }) needs no migration.
import { createHash } from 'node:crypto';
import { toBase64 } from '../../kit/bytes.js';
import type { Ref, StartSagaRequest } from '../../model/rpc/index.js';
import { WAITING_START } from '../../model/try-rows.js';
import type { SqlDialect } from '../../sql/dialect.js';
import type { SqlRunner } from '../../sql/runner.js';

/** Each may hold an input of the largest size. */
export const PAGE_ROWS = 32;

const DIGEST_CHARS = 24;

export interface Start {
  readonly request: Omit<StartSagaRequest, 'fingerprint'>;
  /** Given with a key: that of the input under the saga's present name, and then under its former ones. */
  readonly digests: readonly string[];
}

export interface StartRow {
  /** Those of one key begin alike, and sort by time. */
  readonly name: string;
  readonly waitedMs: number;
  /** Throws if the row is damaged. */
  readonly read: () => Start;
}

type StoredStart = Omit<Start, 'request'> & { request: Omit<Start['request'], 'input'> & { input: string } };

export class StartRows {
  readonly #dialect: SqlDialect;
  /** Stands where a branch has its transaction's id. Services may share a database. */
  readonly #owner: string;

  constructor(service: string, dialect: SqlDialect) {
    this.#dialect = dialect;
    this.#owner = WAITING_START + digestOf(service);
  }

  /** Resolves to the row's name. */
  async insert(sql: SqlRunner, { request, digests }: Start): Promise<string> {
    const { transactionId, key = transactionId, input } = request;
    const name = `${digestOf(key)}.${transactionId}`;
    const stored: StoredStart = { request: { ...request, input: toBase64(input) }, digests };
    await sql.query(
      `INSERT INTO tercet_try_log (transaction_id, branch, log_id, created_ms, origin, record) VALUES (?, ?, ?, ${this.#dialect.coarseNowMs}, 'try', ?)`,
      [this.#owner, name, WAITING_START, Buffer.from(JSON.stringify(stored))],
    );
    return name;
  }

  after(sql: SqlRunner, name: string): Promise<StartRow[]> {
    return this.#select(sql, 'branch > ?', [name]);
  }

  named(sql: SqlRunner, names: readonly string[]): Promise<StartRow[]> {
    return this.#select(sql, `(${names.map(() => 'branch = ?').join(' OR ')})`, names);
  }

  of(sql: SqlRunner, ref: Ref): Promise<StartRow[]> {
    return this.#select(sql, 'branch LIKE ?', [typeof ref === 'string' ? `%.${ref}` : `${digestOf(ref.key)}.%`]);
  }

  /** One by one: MySQL might scan for several, and wait for a row that is not yet committed. */
  async delete(sql: SqlRunner, names: readonly string[]): Promise<void> {
    for (const name of names) {
      await sql.query('DELETE FROM tercet_try_log WHERE transaction_id = ? AND branch = ?', [this.#owner, name]);
    }
  }

  async #select(sql: SqlRunner, condition: string, values: readonly string[]): Promise<StartRow[]> {
    const { rows } = await sql.query(
      `SELECT branch, record, created_ms, ${this.#dialect.coarseNowMs} AS now_ms FROM tercet_try_log WHERE transaction_id = ? AND ${condition} ORDER BY branch LIMIT ${PAGE_ROWS}`,
      [this.#owner, ...values],
    );
    return rows.map(({ branch, record, created_ms: createdMs, now_ms: nowMs }) => ({
      name: String(branch),
      waitedMs: Math.max(Number(nowMs) - Number(createdMs), 0),
      read: () => startIn(record as Uint8Array),
    }));
  }
}

export function keyPartOf({ name }: StartRow): string {
  return name.slice(0, DIGEST_CHARS);
}

function startIn(record: Uint8Array): Start {
  try {
    const { request, digests } = JSON.parse(Buffer.from(record).toString()) as StoredStart;
    return { request: { ...request, input: Buffer.from(request.input, 'base64') }, digests };
  } catch {
    // The parser's own message would quote the input.
    throw new Error('Its row in tercet_try_log is damaged. Restore the row, or delete it.');
  }
}

function digestOf(text: string): string {
  return createHash('sha256').update(text).digest('hex').slice(0, DIGEST_CHARS);
}
