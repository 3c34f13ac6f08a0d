import type { CappedCount, WaitingWork } from '../../admin-api/contract.js';
import { type Branch, branchOf, targetKeyOf } from '../../model/transaction/model.js';
import { isLine } from '../transactions/lines.js';
import { queueOf } from '../transactions/records.js';
import { targetsOf } from '../transactions/participant-slot.js';
import { type ConnectedInstances, COUNT_MAX, type QueueHead, type SearchStore } from '../store/operator/port.js';
import { readEach } from './reading.js';

/** A queue exists only while an action has work that is not out, so there are seldom more than a few. */
const QUEUES_MAX = 500;
/** Each takes a count and the reading of a transaction. */
const WAITING_MAX = 25;
const MEASURED_MAX = 100;

export function capped(count: number): CappedCount {
  return { count, capped: count >= COUNT_MAX };
}

/** The work that is due and that none of `announcements` offers to take, longest waiting first. */
export async function findWaiting(
  searches: SearchStore,
  announcements: readonly ConnectedInstances[],
  nowMs: number,
): Promise<{ waiting: WaitingWork[]; truncated: boolean }> {
  const heads = await headsOfQueues(searches);
  const due = heads.filter(({ dueMs }) => dueMs <= nowMs);
  const offered = new Set([...new Set(due.length > 0 ? announcements.flatMap(targetsOf) : [])].map(queueOf));
  const unoffered = due.filter(({ queue }) => !offered.has(queue)).sort((a, b) => a.dueMs - b.dueMs);
  const waiting: WaitingWork[] = [];
  for (const head of unoffered.slice(0, WAITING_MAX)) {
    const target = await targetOfQueue(searches, head);
    if (!target) continue;
    const { service, action, database } = target;
    const transactions = capped(await searches.countDue(head.queue, nowMs));
    const oldest = { sinceMs: head.dueMs, oldestTransactionId: head.transactionId };
    waiting.push({ service, action, database, transactions, ...oldest });
  }
  return { waiting, truncated: heads.length >= QUEUES_MAX || unoffered.length > WAITING_MAX };
}

/** The work of one action or step that is due and not yet out, whether or not anybody offers to take it. */
export interface QueueGauge {
  readonly service: string;
  readonly kind: 'action' | 'step';
  readonly name: string;
  readonly depth: number;
  readonly ageMs: number;
}

/** Of the queues that have waited longest. An action or step can have several, as for two databases: they are added up. */
export async function measureQueues(searches: SearchStore, nowMs: number): Promise<QueueGauge[]> {
  const due = (await headsOfQueues(searches)).filter(({ dueMs }) => dueMs <= nowMs);
  const gauges = new Map<string, QueueGauge>();
  for (const head of due.sort((a, b) => a.dueMs - b.dueMs).slice(0, MEASURED_MAX)) {
    const branch = await targetOfQueue(searches, head);
    if (!branch) continue;
    const labels = { service: branch.service, kind: branch.step ? 'step' : 'action', name: branch.action } as const;
    const key = JSON.stringify(labels);
    const { depth = 0, ageMs = nowMs - head.dueMs } = gauges.get(key) ?? {};
    gauges.set(key, { ...labels, ageMs, depth: depth + (await searches.countDue(head.queue, nowMs)) });
  }
  return [...gauges.values()];
}

/** Lines sort last, and always look due. Their work is waiting for a limit, and not for an instance. */
async function headsOfQueues(searches: SearchStore): Promise<QueueHead[]> {
  return (await searches.queueHeads(QUEUES_MAX)).filter(({ queue }) => !isLine(queue));
}

/** A queue's name is a digest, so only a transaction in it can say what it is for. */
async function targetOfQueue(searches: SearchStore, { queue, transactionId }: QueueHead): Promise<Branch | undefined> {
  for await (const { transaction } of readEach(searches, [transactionId])) {
    const item = transaction.work.find((each) => queueOf(targetKeyOf(transaction, each)) === queue);
    return item && branchOf(transaction, item);
  }
  return undefined;
}
