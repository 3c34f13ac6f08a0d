// What a process has used, as Linux tells it. Elsewhere these figures are left out.
import { readdirSync, readFileSync } from 'node:fs';

/** /proc counts in hundredths of a second on every architecture that Node supports. */
const TICK_MS = 10;

/** Includes its children, living or not: PostgreSQL has one for each connection. */
export function cpuMs(pid: number): number | undefined {
  const own = statOf(pid);
  if (!own) return undefined;
  const everyone = readdirSync('/proc').filter((name) => /^\d+$/.test(name));
  const children = nameOf(pid) === 'postgres' ? everyone.map(statOf).filter((stat) => stat?.parent === pid) : [];
  return children.reduce((ticks, child) => ticks + (child?.ticks ?? 0), own.ticks) * TICK_MS;
}

/** `VmRSS` is the resident memory now, and `VmHWM` its peak since the process started. */
export function memoryMb(pid: number, field: 'VmRSS' | 'VmHWM'): number | undefined {
  const kilobytes = new RegExp(`${field}:\\s+(\\d+)`).exec(readIfThere(`/proc/${pid}/status`) ?? '')?.[1];
  return kilobytes === undefined ? undefined : Number(kilobytes) / 1024;
}

export function nameOf(pid: number): string | undefined {
  return readIfThere(`/proc/${pid}/comm`)?.trim();
}

export function readIfThere(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return undefined;
  }
}

function statOf(pid: number | string): { parent?: number; ticks: number } | undefined {
  const text = readIfThere(`/proc/${pid}/stat`);
  if (!text) return undefined;
  const fields = text.slice(text.lastIndexOf(')') + 2).split(' ');
  return { parent: Number(fields[1]), ticks: fields.slice(11, 15).reduce((sum, ticks) => sum + Number(ticks), 0) };
}
