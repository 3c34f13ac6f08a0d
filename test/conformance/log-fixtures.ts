import { onTestFinished } from 'vitest';
import { emptyChain, extended, headOf } from '../../packages/coordinator/store/chains.js';
import { dialectOf, logAt, migrationSql, type Store } from '../../packages/coordinator/store/index.js';
import type { Log, LogWrite } from '../../packages/coordinator/store/port.js';
import { hasCode, TercetError } from '../../packages/kit/errors.js';
import { openKnex } from '../support/servers/connect.js';
import { until } from '../support/wait.js';

export const idOf = (ordinal: number): string => ordinal.toString(16).padStart(36, '0');

export const range = (count: number, first = 1): number[] => Array.from({ length: count }, (_, index) => first + index);

export function updated(ordinal: number, version: number, fields: Partial<LogWrite> = {}): LogWrite {
  const state = JSON.stringify({ ordinal, version });
  return { id: idOf(ordinal), version, state, status: 'trying', stuck: false, dueMs: 1_000, ...fields };
}

export function created(
  ordinal: number,
  fields: Partial<LogWrite> = {},
  origin: Partial<LogWrite['origin']> = {},
): LogWrite {
  return { ...updated(ordinal, 1, fields), origin: { kind: 'tcc', service: 'bank', createdMs: 500, ...origin } };
}

/** The fields of a write that adds the last of these deltas to the chain that began with `firstVersion`. */
export function chained(firstVersion: number, ...deltas: string[]): Pick<LogWrite, 'state' | 'delta'> {
  return { state: headOf(deltas.reduce(extended, emptyChain(firstVersion))), delta: deltas.at(-1) };
}

/** The ordinals of the writes that were made. */
export async function made(log: Log, ...writes: LogWrite[]): Promise<number[]> {
  return [...(await log.write(writes))].map((id) => parseInt(id, 16)).sort((first, second) => first - second);
}

/** A log that is closed when the test ends. */
export function unopenedLog(url: string): Store {
  const log = logAt(url);
  onTestFinished(() => log.close());
  return log;
}

export async function openLog(url: string): Promise<Store> {
  const log = unopenedLog(url);
  await log.open();
  return log;
}

export async function failureOf(operation: Promise<unknown>): Promise<TercetError> {
  const outcome = await operation.catch((error: unknown) => error);
  if (outcome instanceof TercetError) return outcome;
  throw new Error(`Expected a TercetError, but got ${String(outcome)}`);
}

export async function runSql(url: string, ...statements: string[]): Promise<void> {
  const database = openKnex(url);
  try {
    for (const sql of statements) await database.raw(sql);
  } finally {
    await database.destroy();
  }
}

/** Makes the empty log that an earlier release would have. */
export function createLogOfVersion(url: string, version: number): Promise<void> {
  return runSql(url, ...migrationSql(dialectOf(url), 0, version).split(';\n').filter(Boolean));
}

/** Retries through an outage. Any other error ends the wait. */
export function onceAvailable<T extends object>(operation: () => Promise<T>): Promise<T> {
  const attempt = () =>
    operation().catch((error: unknown) => {
      if (hasCode(error, 'UNAVAILABLE')) return undefined;
      throw error;
    });
  return until<T>(attempt, 'the log to be available');
}
