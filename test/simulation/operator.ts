import { fromRecord, toWrite } from '../../packages/coordinator/transactions/records.js';
import { age } from '../../packages/model/transaction/decision.js';
import type { Transaction } from '../../packages/model/transaction/model.js';
import type { Moment } from '../../packages/model/transaction/work.js';
import { STUCK_AFTER_MS } from './limits.js';
import type { LogServer } from './log.js';
import { spawn } from './processes.js';
import { EPOCH_MS } from './scheduler.js';
import type { World } from './world.js';

/** The simulated log has no audit tables, so this makes one of the admin API's changes as a log client of its own. */
export async function operate(
  world: World,
  server: LogServer,
  transactionId: string,
  change: (before: Transaction, at: Moment) => Transaction,
): Promise<void> {
  const log = server.clientFor(spawn(world, 'operator'));
  const [record] = await log.read([transactionId]);
  if (!record) return;
  const stored = fromRecord(record);
  const nowMs = Math.floor(EPOCH_MS + world.scheduler.nowMs);
  const at = { nowMs, stuckAfterMs: STUCK_AFTER_MS, stuckRetryMs: STUCK_AFTER_MS };
  const before = age(stored.transaction, at);
  const after = change(before, at);
  if (after !== before) await log.write([toWrite(stored, after)]);
}
