// A log as an operator finds it: a day of finished transactions, some held, some stuck, and messages.
import type { Store } from '../packages/coordinator/store/index.js';
import type { Transaction } from '../packages/model/transaction/model.js';
import { DAY_MS, withLog, writeCopies } from './copies.js';
import type { Rig } from './rig.js';
import { settle } from './scenarios/full-log.js';

export const QUEUE = 'payment.made';

/** One for each so many that are finished. */
const HELD_EVERY = 200;
const STUCK_EVERY = 100;
const MESSAGE_EVERY = 10;
const DEAD_EVERY = 100;
const MESSAGE_BATCH = 250;
const ABSENT_DATABASE = 'a'.repeat(16);

/** What is finished is dated tomorrow, so that however short the retention, only what the runs add is purged. */
export async function fillAsLived(rig: Rig, originalsUrl: string, finished: number): Promise<void> {
  const tomorrowMs = Date.now() + DAY_MS;
  const unfinished = { finishedMs: undefined, work: [] };
  const shapes: [number, (copy: Transaction) => Transaction][] = [
    [finished, (copy) => ({ ...copy, finishedMs: tomorrowMs })],
    [finished / HELD_EVERY, (copy) => ({ ...copy, ...unfinished, status: 'prepared', holdUntilMs: tomorrowMs })],
    [
      finished / STUCK_EVERY,
      (copy) => ({
        ...{ ...copy, ...unfinished, status: 'confirming' },
        branches: copy.branches.map((branch) => ({ ...branch, database: ABSENT_DATABASE })),
        work: [
          {
            branch: 0,
            phase: 'confirm',
            dueMs: copy.createdMs,
            stuck: true,
            failures: 10,
            lastError: `account ${copy.createdMs} is locked`,
          },
        ],
      }),
    ],
  ];
  await withLog(originalsUrl, async (from) => {
    const originalIds = (await from.list({ limit: 64 })).map(({ transactionId }) => transactionId);
    await withLog(rig.logUrl, async (log) => {
      for (const [count, shape] of shapes) {
        await writeCopies(log, { from, originalIds, count: Math.ceil(count), spanMs: DAY_MS, shape });
      }
      await writeMessages(log, Math.ceil(finished / MESSAGE_EVERY), tomorrowMs);
    });
  });
  await settle(rig);
}

async function writeMessages({ messages }: Store, count: number, dueMs: number): Promise<void> {
  const body = Buffer.from('{"cents":500}');
  const firstMs = Date.now() - DAY_MS;
  for (let start = 0; start < count; start += MESSAGE_BATCH) {
    const writes = Array.from({ length: Math.min(MESSAGE_BATCH, count - start) }, (_, offset) => {
      const index = start + offset;
      const createdMs = firstMs + Math.floor((DAY_MS * index) / count);
      const state = index % DEAD_EVERY === 0 ? 'dead' : 'acknowledged';
      const record = {
        ...{ id: `message-${index}`, producer: 'bank-a', queue: QUEUE, businessKey: `order-${index}`, fields: {} },
        ...{ dataType: 'application/json', digest: '', bodyBytes: body.length, version: 1 },
        ...{ sendCount: 1, checkCount: 0, roundSends: 0, failures: 0, dueMs, createdMs, updatedMs: createdMs },
        state,
      } as const;
      return { record, body, dueIndex: state === 'dead' ? `dead:${QUEUE}` : 'done' };
    });
    await messages.records.write(writes);
  }
}
