// Gives each phase of a branch one effect. Every method runs in the local transaction that it is handed.
// Each inserts before it reads: the unique key makes a racing request wait for this one.
import { TercetError } from '../../kit/errors.js';
import { RESERVATION } from '../../model/try-rows.js';
import type { Dialect, SqlDialect } from '../../sql/dialect.js';
import { dialectNamed } from '../../sql/dialects.js';
import { classifyFailure } from '../../sql/failures.js';
import type { SqlRunner, SqlValue } from '../../sql/runner.js';

export interface BranchRef {
  readonly logId: string;
  readonly transactionId: string;
  readonly position: string;
  /** As in the work that the coordinator sent. */
  readonly fence?: number;
  /** It is an action's, and so is owed a confirm or a cancel. */
  readonly reserves?: true;
}

/**
 * A fence is kept in `repeats`, as its number times this, where it needs no migration. That column only gives MySQL
 * something to change when a try is repeated, which raises it by one.
 */
const FENCE_UNIT = -65_536;

/** The record of a try that returned nothing and used nothing, which needs no second write. */
export const PLAIN_RECORD = new Uint8Array(0);

export type TryEntry =
  | { readonly kind: 'first' }
  | { readonly kind: 'repeated'; readonly record: Uint8Array }
  /** An external try that began and has not succeeded. */
  | { readonly kind: 'unfinished' }
  | { readonly kind: 'cancelledFirst' };

export type PhaseTwoEntry =
  /** `running` counts the external tries that began and whose end is not recorded. */
  | { readonly kind: 'run'; readonly record: Uint8Array | undefined; readonly running: number }
  | { readonly kind: 'repeated' }
  | { readonly kind: 'emptyRollback' };

/**
 * What a run of an external step showed: that it may have had its effect, or that none of the runs so far had any.
 * It takes the place of `try` in the row's origin, where it needs no migration and older releases look only for `cancel`.
 */
export type Finding = 'doubt' | 'denied';

export interface ExternalRuns {
  /** One began and has not been seen to end. It may still be going or, if its process died, have had its effect. */
  readonly isRunning: boolean;
  /** Even if none has succeeded, one may have had its effect. */
  readonly isInDoubt: boolean;
}

type Row = Record<string, unknown>;

const THE_BRANCH = 'transaction_id = ? AND branch = ?';
const NEW_TRY_ROW = 'INSERT INTO tercet_try_log (transaction_id, branch, log_id, created_ms, origin';

export class Barrier {
  readonly #dialect: SqlDialect;
  /** Ends an insert into the try log so that it waits for a racing one, and affects exactly one row only if new. */
  readonly #unlessTried: string;

  constructor(dialect: Dialect) {
    this.#dialect = dialectNamed(dialect);
    // On MySQL an update takes the exclusive lock at once, where a failed insert would share it and then deadlock.
    this.#unlessTried =
      dialect === 'mysql' ? 'ON DUPLICATE KEY UPDATE repeats = repeats + 1' : this.#dialect.skipExisting('branch');
  }

  /** An ordinary try's row commits with its work, so it starts out as a success. */
  async enterTry(sql: SqlRunner, branch: BranchRef, external: boolean): Promise<TryEntry> {
    const nowMs = this.#dialect.coarseNowMs;
    const origin = branch.reserves ? RESERVATION : 'try';
    const start = external ? [1, null] : [0, PLAIN_RECORD];
    const { affected } = await sql.query(
      `${NEW_TRY_ROW}, running, record) VALUES (?, ?, ?, ${nowMs}, '${origin}', ?, ?) ${this.#unlessTried}`,
      [...keyOf(branch), branch.logId, ...start],
    );
    if (affected === 1) return { kind: 'first' };
    const [row] = await this.#lockTries(sql, [branch]);
    if (!row) throw fault(branch, 'its row in tercet_try_log vanished');
    const entry = tryEntryOf(row);
    if (entry.kind !== 'unfinished') return entry;
    refuseIfFenced(branch, row);
    if (row.origin === 'fence') {
      const begin = `UPDATE tercet_try_log SET origin = '${origin}', running = ?, record = ? WHERE ${THE_BRANCH}`;
      await sql.query(begin, [...start, ...keyOf(branch)]);
      return { kind: 'first' };
    }
    if (external) await this.#countRunning(sql, branch, 1);
    return entry;
  }

  /**
   * Says whether the phase has committed, after waiting for a run that is under way. If it has not, then from this
   * commit on only work with at least this branch's `fence` may run.
   */
  async placeFence(
    sql: SqlRunner,
    branch: BranchRef,
    phase: 'try' | 'confirm' | 'cancel',
  ): Promise<{ record?: Uint8Array } | undefined> {
    if (phase === 'confirm') {
      // An insert meets a racing confirm at any isolation level, and on any node.
      if ((await this.markDone(sql, phase, [branch])) === 0) return {};
      await sql.query(`DELETE FROM tercet_confirm_log WHERE ${THE_BRANCH}`, keyOf(branch));
    } else if (phase === 'cancel') {
      if ((await this.enterCancel(sql, branch, true)).kind !== 'run') return {};
    } else {
      const insert = `${NEW_TRY_ROW}) VALUES (?, ?, ?, ${this.#dialect.coarseNowMs}, 'fence') ${this.#unlessTried}`;
      await sql.query(insert, [...keyOf(branch), branch.logId]);
      const entry = await this.findTry(sql, branch);
      if (entry?.kind === 'repeated') return entry;
    }
    const mark = (branch.fence ?? 0) * FENCE_UNIT;
    await sql.query(`UPDATE tercet_try_log SET repeats = ? WHERE ${THE_BRANCH} AND repeats > ?`, [
      mark,
      ...keyOf(branch),
      mark,
    ]);
    return undefined;
  }

  async findTry(sql: SqlRunner, branch: BranchRef): Promise<TryEntry | undefined> {
    const [row] = await this.#lockTries(sql, [branch]);
    return row && tryEntryOf(row);
  }

  async recordTry(sql: SqlRunner, branch: BranchRef, record: Uint8Array): Promise<void> {
    await sql.query(`UPDATE tercet_try_log SET record = ? WHERE ${THE_BRANCH}`, [record, ...keyOf(branch)]);
  }

  /** Records that an external try has ended, with a record if it succeeded. The first success stands. */
  async endExternalTry(
    sql: SqlRunner,
    branch: BranchRef,
    record: Uint8Array | undefined,
  ): Promise<TryEntry | undefined> {
    await this.#countRunning(sql, branch, -1);
    if (record) {
      await sql.query(`UPDATE tercet_try_log SET record = ? WHERE ${THE_BRANCH} AND record IS NULL`, [
        record,
        ...keyOf(branch),
      ]);
    }
    return this.findTry(sql, branch);
  }

  async recordFinding(sql: SqlRunner, branch: BranchRef, finding: Finding): Promise<void> {
    await sql.query(`UPDATE tercet_try_log SET origin = ? WHERE ${THE_BRANCH}`, [finding, ...keyOf(branch)]);
  }

  /** A denial says nothing of a run that begins after it. */
  async withdrawDenial(sql: SqlRunner, branch: BranchRef): Promise<void> {
    await sql.query(
      `UPDATE tercet_try_log SET origin = 'try' WHERE ${THE_BRANCH} AND origin = 'denied'`,
      keyOf(branch),
    );
  }

  async readRuns(sql: SqlRunner, branch: BranchRef): Promise<ExternalRuns> {
    const row = await this.#readBranch(sql, branch);
    const isRunning = Number(row?.running ?? 0) > 0;
    return { isRunning, isInDoubt: row?.origin === 'doubt' || (isRunning && row?.origin !== 'denied') };
  }

  /** One entry for each branch. Several must all be new: with a repeat among them this throws. */
  async enterConfirms(sql: SqlRunner, branches: readonly BranchRef[]): Promise<PhaseTwoEntry[]> {
    if ((await this.markDone(sql, 'confirm', branches)) < branches.length) {
      if (branches.length === 1) return [{ kind: 'repeated' }];
      throw new Error('One of these branches is confirmed already');
    }
    const rows = await this.#lockTries(sql, branches);
    return branches.map((branch) => {
      const row = rows.find((row) => row.transaction_id === branch.transactionId && row.branch === branch.position);
      return confirmable(branch, row);
    });
  }

  /** For a confirm that acts outside the database, and is marked as done only afterwards. */
  async inspectConfirm(sql: SqlRunner, branch: BranchRef): Promise<PhaseTwoEntry> {
    const row = await this.#readBranch(sql, branch);
    return Number(row?.confirm_rows ?? 0) ? { kind: 'repeated' } : confirmable(branch, row);
  }

  /** From this commit on, every try is refused. An external cancel that is to run is marked as done only afterwards. */
  async enterCancel(sql: SqlRunner, branch: BranchRef, external: boolean): Promise<PhaseTwoEntry> {
    const nowMs = this.#dialect.coarseNowMs;
    const onExisting = this.#dialect.onExisting('transaction_id, branch');
    await sql.query(`${NEW_TRY_ROW}, cancelled) VALUES (?, ?, ?, ${nowMs}, 'cancel', 1) ${onExisting} cancelled = 1`, [
      ...keyOf(branch),
      branch.logId,
    ]);
    const row = await this.#readBranch(sql, branch);
    if (!row) throw fault(branch, 'its row in tercet_try_log vanished');
    if (Number(row.confirm_rows)) throw fault(branch, 'it cannot be cancelled, because this database has confirmed it');
    if (Number(row.cancel_rows)) return { kind: 'repeated' };
    refuseIfFenced(branch, row);
    const empty = row.origin === 'cancel' || row.origin === 'fence';
    if ((empty || !external) && (await this.markDone(sql, 'cancel', [branch])) === 0) return { kind: 'repeated' };
    return empty ? { kind: 'emptyRollback' } : { kind: 'run', record: recordOf(row), running: Number(row.running) };
  }

  /** Says how many were new. */
  markDone(sql: SqlRunner, phase: 'confirm' | 'cancel', branches: readonly BranchRef[]): Promise<number> {
    const rows = branches.map(() => '(?, ?)').join(', ');
    const insert = `INSERT INTO tercet_${phase}_log (transaction_id, branch) VALUES ${rows}`;
    return insertNew(sql, this.#dialect, insert, branches.flatMap(keyOf));
  }

  async #lockTries(sql: SqlRunner, branches: readonly BranchRef[]): Promise<readonly Row[]> {
    const dialect = this.#dialect;
    const { rows } = await sql.query(
      `SELECT transaction_id, branch, origin, cancelled, repeats, record FROM tercet_try_log${dialect.lockOnlyBy('PRIMARY')} WHERE ${anyOf(branches)}${dialect.forUpdate}`,
      branches.flatMap(keyOf),
    );
    return rows;
  }

  /** Takes no locks: on MySQL, locking a row that is absent would block other branches' inserts. */
  async #readBranch(sql: SqlRunner, branch: BranchRef): Promise<Row | undefined> {
    const { rows } = await sql.query(
      `SELECT origin, cancelled, repeats, running, record, ${countOf('confirm')} AS confirm_rows, ${countOf('cancel')} AS cancel_rows FROM tercet_try_log t WHERE ${THE_BRANCH}`,
      keyOf(branch),
    );
    return rows[0];
  }

  async #countRunning(sql: SqlRunner, branch: BranchRef, change: 1 | -1): Promise<void> {
    await sql.query(`UPDATE tercet_try_log SET running = running + ? WHERE ${THE_BRANCH}`, [change, ...keyOf(branch)]);
  }
}

/** Runs an insert, and says how many rows were new. With any duplicate among several, that may be none. */
export async function insertNew(
  sql: SqlRunner,
  dialect: SqlDialect,
  insert: string,
  values: readonly SqlValue[],
): Promise<number> {
  // MySQL would count a skipped row as affected, and there a duplicate fails only its own statement.
  const statement = dialect.name === 'mysql' ? insert : `${insert} ON CONFLICT DO NOTHING`;
  try {
    return (await sql.query(statement, values)).affected;
  } catch (error) {
    if (classifyFailure(error) === 'duplicateKey') return 0;
    throw error;
  }
}

export function keyOf({ transactionId, position }: Omit<BranchRef, 'logId'>): [string, string] {
  return [transactionId, position];
}

/** The rows that a phase has for the branch of `t`, a row of the try log. */
export function countOf(phase: 'confirm' | 'cancel'): string {
  return `(SELECT COUNT(*) FROM tercet_${phase}_log p WHERE p.transaction_id = t.transaction_id AND p.branch = t.branch)`;
}

export function anyOf(branches: readonly unknown[]): string {
  return branches.map(() => `(${THE_BRANCH})`).join(' OR ');
}

function confirmable(branch: BranchRef, row: Row | undefined): PhaseTwoEntry {
  if (Number(row?.cancelled ?? 0))
    throw fault(branch, 'it cannot be confirmed, because this database has cancelled it');
  const record = row && recordOf(row);
  if (!record) throw fault(branch, 'it cannot be confirmed, because this database has no try for it');
  refuseIfFenced(branch, row);
  return { kind: 'run', record, running: 0 };
}

function tryEntryOf(row: Row): TryEntry {
  if (Number(row.cancelled)) return { kind: 'cancelledFirst' };
  const record = recordOf(row);
  return record ? { kind: 'repeated', record } : { kind: 'unfinished' };
}

function refuseIfFenced({ transactionId, position, fence = 0 }: BranchRef, row: Row): void {
  if (Math.ceil(Number(row.repeats) / FENCE_UNIT) <= fence) return;
  const message = `Branch ${position} of transaction ${transactionId} was not run, because an operator has held it since this work was sent. If the log shows no hold, hold the branch and release it.`;
  throw new TercetError('CONFLICT', message, { transactionId });
}

function recordOf(row: Row): Uint8Array | undefined {
  return (row.record as Uint8Array | null) ?? undefined;
}

function fault({ transactionId, position }: BranchRef, problem: string): TercetError {
  const message = `Branch ${position} of transaction ${transactionId}: ${problem}. Check whether the database or the log was restored from a backup, or edited.`;
  return new TercetError('CONFLICT', message, { transactionId });
}
