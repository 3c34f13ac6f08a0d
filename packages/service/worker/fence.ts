import { bookkeeping } from '../database/bookkeeping.js';
import type { Service, Storage } from '../service.js';
import type { Execution } from './executor.js';
import type { WorkerJob } from './job.js';

/** Runs no handler. The work is done if it had committed, and is otherwise fenced, so that no earlier delivery can. */
export async function placeFence<Tx>(
  { environment }: Service<Tx>,
  { barrier, runner }: Storage<Tx>,
  { work, action, branch }: WorkerJob<Tx>,
): Promise<Execution> {
  const phase = work.phase === 'confirm' || work.phase === 'cancel' ? work.phase : 'try';
  const terms = bookkeeping(`The hold of ${action.name}`, 'barrier', environment.clock);
  const committed = await runner.run(terms, (local) => barrier.placeFence(local, branch, phase));
  if (committed) return { kind: 'done', result: committed.record };
  return { kind: 'deferred', delayMs: 0, fenced: { fence: work.fence ?? 0, external: action.options.external } };
}
