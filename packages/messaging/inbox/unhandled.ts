import { BackgroundJob } from '../../core/background-job.js';
import { jitter } from '../../core/retry.js';
import { PAGE_ROWS } from '../queue/pump.js';
import { type QueueTable, seqsOf } from '../queue/table.js';
import { marks, packJson } from '../sql.js';

const INTERVAL_MAX_MS = 60_000;

/**
 * Makes dead the messages that this instance has no subscriber for, and that no other has claimed for `waitMs`.
 * Start it after `waitMs`, so that time in which the whole service was down does not count.
 */
export function unhandledJob(inbox: QueueTable, topics: readonly string[], waitMs: number): BackgroundJob {
  const { store } = inbox;
  const { logger, random } = store.environment;
  const error = `No instance of ${store.service} with a subscriber for its topic took it within unhandledWaitMs (${waitMs} ms). Subscribe to the topic and resend it, or discard it.`;
  return new BackgroundJob('find messages with no subscriber', store.environment, async () => {
    const { nowMs } = store.sql;
    const overdue = `state = 'retry' AND due_ms <= ${nowMs} - ${waitMs}`;
    const dead = await store.run(async (sql) => {
      const { rows } = await sql.query(
        `SELECT seq FROM tercet_inbox${inbox.useIndex('due')} WHERE service = ? AND ${overdue} AND topic NOT IN ${marks(topics)} ORDER BY due_ms, seq LIMIT ${PAGE_ROWS}`,
        [store.service, ...topics],
      );
      const seqs = rows.map(({ seq }) => Number(seq));
      const locked = await inbox.lock(sql, seqs, { columns: 'topic', where: overdue, skipLocked: true });
      const kill = `state = 'dead', claim = NULL, error = ?, due_ms = ${nowMs}`;
      await inbox.update(sql, seqsOf(locked), kill, [packJson(error)]);
      return locked;
    });
    for (const { seq, row } of dead) logger.error({ topic: row.topic, ref: String(seq), error }, 'a message is dead');
    return dead.length === PAGE_ROWS ? 0 : jitter(Math.min(waitMs, INTERVAL_MAX_MS), random);
  });
}
