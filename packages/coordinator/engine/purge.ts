import { BackgroundJob } from '../../core/background-job.js';
import type { Environment } from '../../core/environment.js';
import type { Settings } from '../settings.js';

/** Small, with a pause between, so that live writes never wait long behind a purge. */
const PURGE_BATCH = 500;
const PURGE_PAUSE_MS = 20;
const PURGE_INTERVAL_MAX_MS = 60_000;

/** Keeps deleting what finished more than the retention ago. `purge` says how many it deleted. */
export function startPurge(
  name: string,
  { settings, environment, nowMs }: { settings: Settings; environment: Environment; nowMs: () => number },
  purge: (beforeMs: number, limit: number) => Promise<number>,
): BackgroundJob {
  const intervalMs = Math.min(settings.retentionMs, PURGE_INTERVAL_MAX_MS);
  const job = new BackgroundJob(name, environment, async () =>
    (await purge(nowMs() - settings.retentionMs, PURGE_BATCH)) < PURGE_BATCH ? intervalMs : PURGE_PAUSE_MS,
  );
  job.start(intervalMs);
  return job;
}
