import { type Engine, openKnex } from '../../test/support/servers/index.js';
import { type Bench, progress } from '../bench.js';
import { DAY_MS, withLog, writeCopies } from '../copies.js';
import { runLoad } from '../load.js';
import type { Rig } from '../rig.js';
import { cellsOf, type Comparison } from './compare.js';

const FLUSH_INNODB = [
  'FLUSH TABLES tercet_transaction FOR EXPORT',
  'UNLOCK TABLES',
  'ANALYZE TABLE tercet_transaction',
];

/** Finishes the writing that the load left for later, which would otherwise slow the runs. */
const SETTLE: Record<Engine, string[]> = {
  mysql: FLUSH_INNODB,
  mariadb: FLUSH_INNODB,
  postgres: ['VACUUM ANALYZE tercet_transaction', 'CHECKPOINT'],
  sqlite: ['PRAGMA wal_checkpoint(TRUNCATE)'],
};

/** The "empty" log holds only what the runs themselves add. */
export async function fullLog(bench: Bench): Promise<Comparison[]> {
  const results: Comparison[] = [];
  const filled = new Set<Rig>();
  for (const cell of cellsOf(bench.options)) {
    const plan = { contender: 'tercet', empty: cell.workload === 'empty' } as const;
    const rigs = await bench.rigs(['empty-log', 'full-log'].map((name) => ({ name, ...plan })));
    const full = rigs[1] as Rig;
    if (!filled.has(full)) {
      await full.wake();
      await runLoad(full, { ...cell, callers: 64, wait: 'settled' }, 0, bench.options.accounts);
      await full.rest();
      await fill(full, bench.options.finished);
      filled.add(full);
    }
    const measured = await bench.measure(rigs, cell);
    const emptyRate = measured[0]?.perSecond.median ?? NaN;
    results.push(...measured.map((one) => ({ ...one, toEmptyLog: one.perSecond.median / emptyRate })));
  }
  return results;
}

async function fill(rig: Rig, count: number): Promise<void> {
  await withLog(rig.logUrl, async (log) => {
    const originalIds = (await log.list({ limit: 64 })).map(({ transactionId }) => transactionId);
    await writeCopies(log, { originalIds, count, spanMs: DAY_MS });
  });
  await settle(rig);
}

export async function settle({ logUrl, store }: Rig): Promise<void> {
  progress('letting the database settle');
  const db = openKnex(logUrl, { pool: { min: 1, max: 1 } });
  try {
    for (const sql of SETTLE[store.engine]) await db.raw(sql);
  } finally {
    await db.destroy();
  }
}
