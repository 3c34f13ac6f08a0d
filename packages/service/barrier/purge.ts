import type { BackgroundJob } from '../../kit/background-job.js';
import type { Environment } from '../../kit/environment.js';
import { spreadIntervalMs, startPurgeLoop } from '../../kit/purge-loop.js';
import { transactionIdPrefix } from '../../model/ids.js';
import { RESERVATION } from '../../model/try-rows.js';
import { dialectNamed } from '../../sql/dialects.js';
import type { Dialect, SqlRunner } from '../database/port.js';
import { anyOf, countOf, keyOf } from './barrier.js';

export const PURGE_BATCH = 200;

const ENDINGS = `${countOf('confirm')} + ${countOf('cancel')} AS endings`;

export interface PurgePorts {
  readonly dialect: Dialect;
  readonly logId: string;
  readonly retentionMs: number;
  run<T>(work: (sql: SqlRunner) => Promise<T>): Promise<T>;
  unfinished(transactionIds: string[]): Promise<readonly string[]>;
}

/** Purges pass after pass, until it is stopped. `ports` is asked afresh for each. */
export function startPurging(
  name: string,
  environment: Environment,
  retentionMs: number,
  ports: () => PurgePorts,
): BackgroundJob {
  let cursor: string | undefined;
  const purgeBatch = async (): Promise<boolean> => {
    cursor = await purgeBranches(ports(), cursor ?? '');
    return cursor !== undefined;
  };
  const intervalMs = (): number => spreadIntervalMs(environment, retentionMs);
  return startPurgeLoop(environment, { name, purgeBatch, intervalMs });
}

/**
 * One bounded pass over the old branches whose transaction ids come after `cursor`. It deletes those that their own
 * log has finished, and returns the next cursor, or undefined at the end. A reservation that never ended here stays: after
 * a restore from a backup, its row is all that shows what is still frozen.
 */
export async function purgeBranches(ports: PurgePorts, cursor: string): Promise<string | undefined> {
  const dialect = dialectNamed(ports.dialect);
  const { rows } = await ports.run(async (sql) => {
    const clock = await sql.query(`SELECT ${dialect.coarseNowMs} AS now_ms`);
    const beforeMs = Number(clock.rows[0]?.now_ms) - ports.retentionMs;
    // An id starts with its time, which spares the table an index. A wrong clock there can only delay the purge.
    return sql.query(
      `SELECT transaction_id, branch, origin, ${ENDINGS} FROM tercet_try_log t${dialect.lockOnlyBy('PRIMARY')} WHERE transaction_id > ? AND transaction_id < ? AND created_ms < ? AND log_id = ? ORDER BY transaction_id LIMIT ${PURGE_BATCH}`,
      [cursor, transactionIdPrefix(beforeMs), beforeMs, ports.logId],
    );
  });
  const old = rows.map((row) => ({
    transactionId: String(row.transaction_id),
    position: String(row.branch),
    isOpen: row.origin === RESERVATION && Number(row.endings) === 0,
  }));
  const last = old.at(-1)?.transactionId;
  if (last === undefined) return undefined;

  const unfinished = new Set(await ports.unfinished([...new Set(old.map((branch) => branch.transactionId))]));
  const finished = old.filter(({ transactionId, isOpen }) => !unfinished.has(transactionId) && !isOpen);
  if (finished.length > 0) {
    await ports.run(async (sql) => {
      for (const phase of ['try', 'confirm', 'cancel']) {
        await sql.query(`DELETE FROM tercet_${phase}_log WHERE ${anyOf(finished)}`, finished.flatMap(keyOf));
      }
    });
  }
  if (old.length < PURGE_BATCH) return undefined;
  // The batch may have cut a finished transaction short, so stop just before it.
  return finished.some(({ transactionId }) => transactionId === last) ? last.slice(0, -1) : last;
}
