import { setTimeout as sleep } from 'node:timers/promises';
import type { Cluster } from './cluster.js';
import { post } from './http.js';
import type { Violation } from './violation.js';
import type { Findings, Load, WaitUntil } from './workload.js';

const POLL_MS = 250;
const ASK_TIMEOUT_MS = 10_000;

/** With the load and the faults over, gives the system `settleMs` to finish its work, and has the load check it. */
export async function audit(cluster: Cluster, load: Load, settleMs: number): Promise<Findings> {
  const unended: Violation[] = [];
  const endMs = Date.now() + settleMs;
  const waitUntil: WaitUntil = async (condition) => {
    for (; !(await condition()); await sleep(POLL_MS)) {
      cluster.refuseIfCrashed();
      if (Date.now() > endMs) return false;
    }
    return true;
  };

  // A request whose caller has gone could still begin a transaction, or run a late try.
  for (const { port, process } of cluster.instances) {
    const idle = await waitUntil(async () => (await post(port, '/active', null, ASK_TIMEOUT_MS).catch(String)) === '0');
    if (!idle) unended.push({ rule: 'a request never ended', detail: process.name });
  }
  await cluster.store.synchronise?.();
  const { totals, violations } = await load.audit(waitUntil);
  cluster.refuseIfCrashed();
  return { totals, violations: [...unended, ...violations] };
}

/** The violations on the first database node that has any. */
export async function checkEachNode(
  cluster: Cluster,
  check: (node: number) => Promise<Violation[]>,
): Promise<Violation[]> {
  await cluster.store.synchronise?.();
  for (const node of cluster.logUrls.keys()) {
    const found = await check(node);
    if (found.length > 0) return found;
  }
  return [];
}
