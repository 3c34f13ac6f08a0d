// The API gives only the present, so the charts' history is what this tab has seen.
import type { Overview } from '../admin-api/contract.js';

/** Long enough to watch a backlog drain. */
export const HISTORY_MS = 10 * 60_000;

export function withSample(history: readonly Overview[], overview: Overview): Overview[] {
  return [...history.filter(({ nowMs }) => overview.nowMs - nowMs <= HISTORY_MS), overview];
}
