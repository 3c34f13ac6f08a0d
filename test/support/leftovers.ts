import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { signalTree } from './process-tree.js';

/** What a process would leave behind if it ended now. */
export interface Leftovers {
  pids: number[];
  directories: string[];
}

export function removeLeftovers({ pids, directories }: Leftovers): void {
  for (const pid of pids) signalTree(pid, 'SIGKILL');
  for (const directory of directories) {
    releaseSharedMemory(directory);
    rmSync(directory, { recursive: true, force: true, maxRetries: 10 });
  }
}

/** A killed PostgreSQL leaves a System V segment, of which a machine has few. Its lock file's seventh line names it. */
function releaseSharedMemory(directory: string): void {
  const lockFile = join(directory, 'data', 'postmaster.pid');
  if (!existsSync(lockFile)) return;
  const segmentId = readFileSync(lockFile, 'utf8').split('\n')[6]?.trim().split(/\s+/)[1];
  if (segmentId) spawnSync('ipcrm', ['-m', segmentId]);
}
