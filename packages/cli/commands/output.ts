// What the operator's commands print. Results go to stdout, and progress to stderr.
import type { ActionResult, CappedCount, ServiceView } from '../../admin-api/contract.js';
import { neutralise, neutraliseLines } from '../terminal.js';

export const NONE = '-';

/** @param text must have neutralised what came from users */
export function print({ json }: { json?: boolean }, value: unknown, text: () => string): void {
  console.log(json ? neutraliseLines(JSON.stringify(value, undefined, 2)) : text());
}

export function printResult(flags: { json?: boolean }, result: ActionResult): void {
  print(flags, result, () => neutralise(result.message));
}

export function progress(line: string): void {
  console.error(neutralise(line));
}

export function timeText(unixMs: number): string {
  return new Date(unixMs).toISOString().replace(/\.\d+Z$/, 'Z');
}

export function countText({ count, capped }: CappedCount): string {
  return capped ? `${count}+` : String(count);
}

export function pauseText(name: string, { actor, reason, atMs }: NonNullable<ServiceView['paused']>): string {
  return `${name} was paused by ${actor} at ${timeText(atMs)}${reason === undefined ? '.' : `: ${reason}`}`;
}
