// The load generator: each caller sends its next transfer when the last is answered.
import { randomUUID } from 'node:crypto';
import { until } from '../test/support/wait.js';
import type { Transfer, Wait } from './banks/bank.js';
import { OK, REFUSED } from './http.js';
import type { Workload } from './options.js';
import type { Rig } from './rig.js';
import { quantile } from './statistics.js';
import { cpuMs, memoryMb } from './usage.js';

export const DRAIN_TIMEOUT_MS = 600_000;
const UNKNOWN_PAYEE = -1;
const HOT_PAYEE = 0;
const CANCEL_EVERY = 10;

export interface Cell {
  readonly workload: Workload;
  readonly callers: number;
  readonly wait: Wait;
}

export interface Run {
  /** Those whose phase two is done, cancelled ones included. */
  readonly transfers: number;
  readonly cancelled: number;
  readonly perSecond: number;
  readonly p50Ms: number;
  readonly p99Ms: number;
  /** For each transfer, by process. */
  readonly cpuMs: Record<string, number>;
  readonly commits: number | undefined;
  /** Since each process started. */
  readonly peakMb: Record<string, number>;
}

let serial = 0;

export function nextTransfer({ workload, wait }: Omit<Cell, 'callers'>, accounts: number): Transfer {
  const key = randomUUID();
  serial++;
  if (workload === 'empty') return { key, from: serial, to: serial, amount: 1, wait };
  let to = workload === 'hot' ? HOT_PAYEE : below(accounts);
  if (workload === 'cancelled' && serial % CANCEL_EVERY === 0) to = UNKNOWN_PAYEE;
  return { key, from: below(accounts), to, amount: 1 + below(100), wait };
}

/** Times the load until the last phase two is done, and then checks the balances. */
export async function runLoad(rig: Rig, cell: Cell, seconds: number, accounts: number): Promise<Run> {
  const latenciesMs: number[] = [];
  let cancelled = 0;
  const commitsBefore = await rig.store.commits();
  const cpuBefore = byProcess(rig, cpuMs);
  const startMs = performance.now();
  let endMs = startMs + seconds * 1000;

  async function caller(): Promise<void> {
    do {
      const transfer = nextTransfer(cell, accounts);
      const sentMs = performance.now();
      const { status, text } = await rig.send(cell.workload, transfer);
      latenciesMs.push(performance.now() - sentMs);
      if (status !== (transfer.to === UNKNOWN_PAYEE ? REFUSED : OK))
        throw new Error(`A transfer gave ${status}: ${text}`);
      if (status === OK) rig.books.record(transfer);
      else cancelled++;
    } while (performance.now() < endMs);
  }

  try {
    await Promise.all(Array.from({ length: cell.callers }, caller));
    // With `settled` nothing may be left, and the check holds the contender to that.
    if (cell.wait === 'decided') await until(() => rig.books.isSettled(), 'phase two', DRAIN_TIMEOUT_MS);
    const elapsedMs = performance.now() - startMs;
    const transfers = latenciesMs.length;
    const cpu = byProcess(rig, (pid, role) => ((cpuMs(pid) ?? NaN) - (cpuBefore[role] ?? NaN)) / transfers);
    const commits = (await rig.store.commits()) - commitsBefore;
    await rig.books.check();
    return {
      transfers,
      cancelled,
      perSecond: (transfers / elapsedMs) * 1000,
      p50Ms: quantile(latenciesMs, 0.5),
      p99Ms: quantile(latenciesMs, 0.99),
      cpuMs: cpu,
      commits: commits > 0 ? commits / transfers : undefined,
      peakMb: byProcess(rig, (pid) => memoryMb(pid, 'VmHWM')),
    };
  } catch (error) {
    endMs = 0;
    throw rig.explain(error);
  }
}

function byProcess(rig: Rig, read: (pid: number, role: string) => number | undefined): Record<string, number> {
  const values = Object.entries(rig.pids).map(([role, pid]) => [role, pid && read(pid, role)] as const);
  return Object.fromEntries(values.filter((entry): entry is [string, number] => Number.isFinite(entry[1])));
}

function below(limit: number): number {
  return Math.floor(Math.random() * limit);
}
