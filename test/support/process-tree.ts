import { execFileSync } from 'node:child_process';

function liveProcesses(): { pid: number; parent: number }[] {
  return execFileSync('ps', ['-A', '-o', 'pid=,ppid=,stat='], { encoding: 'utf8' })
    .trim()
    .split('\n')
    .map((line) => line.trim().split(/\s+/))
    .filter(([, , state]) => !state?.startsWith('Z'))
    .map(([pid, parent]) => ({ pid: Number(pid), parent: Number(parent) }));
}

function signalIfAlive(pid: number, signal: NodeJS.Signals): void {
  try {
    process.kill(pid, signal);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
  }
}

/**
 * Signals a process and its descendants, and returns their ids. A process group would not do: each PostgreSQL backend
 * has its own. The root is stopped first, so that it starts no child that the listing misses.
 */
export function signalTree(root: number, signal: 'SIGKILL' | 'SIGSTOP' | 'SIGCONT'): number[] {
  if (signal !== 'SIGCONT') signalIfAlive(root, 'SIGSTOP');
  const processes = liveProcesses();
  const tree = [root];
  for (const member of tree) tree.push(...processes.filter(({ parent }) => parent === member).map(({ pid }) => pid));
  for (const pid of tree) signalIfAlive(pid, signal);
  return tree;
}

export function allEnded(pids: number[]): boolean {
  return !liveProcesses().some(({ pid }) => pids.includes(pid));
}
