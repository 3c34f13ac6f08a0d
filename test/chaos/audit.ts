import { setTimeout as sleep } from 'node:timers/promises';
import { ACCOUNTS_PER_BANK, OPENING_CENTS, readBooks, readUnfinished, using } from './books.js';
import { check, type Violation } from './checker.js';
import type { Cluster } from './cluster.js';
import { post } from './http.js';
import type { Load } from './load.js';

const POLL_MS = 250;
const ASK_TIMEOUT_MS = 10_000;

/** With the load and the faults over, lets the system finish its work, and checks the books on every node. */
export async function audit(cluster: Cluster, load: Load, settleMs: number): Promise<Violation[]> {
  const violations: Violation[] = [];
  const endMs = Date.now() + settleMs;
  const waitUntil = async (condition: () => Promise<boolean>): Promise<boolean> => {
    for (; !(await condition()); await sleep(POLL_MS)) if (Date.now() > endMs) return false;
    return true;
  };

  // A request whose caller has gone could still begin a transaction, or run a late try.
  for (const { port, process } of cluster.instances) {
    cluster.refuseIfCrashed();
    const idle = await waitUntil(async () => (await post(port, '/active', null, ASK_TIMEOUT_MS).catch(String)) === '0');
    if (!idle) violations.push({ rule: 'a request never ended', detail: process.name });
  }
  await cluster.store.synchronise?.();
  await using(cluster.logUrls[0]!, (log) => waitUntil(async () => (await readUnfinished(log)).length === 0));
  await load.resolveUnknown();
  cluster.refuseIfCrashed();

  await cluster.store.synchronise?.();
  for (const [node, logUrl] of cluster.logUrls.entries()) {
    const found = check({
      accountsPerBank: ACCOUNTS_PER_BANK,
      openingCents: OPENING_CENTS,
      transfers: load.transfers,
      banks: await Promise.all(cluster.bankUrls.map((urls) => readBooks(urls[node]!))),
      unfinished: await using(logUrl, readUnfinished),
    });
    if (found.length > 0) return [...violations, ...found];
  }
  return violations;
}
