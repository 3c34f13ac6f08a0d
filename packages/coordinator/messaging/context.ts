import type { ObservedEnvironment } from '../engine/events.js';
import type { Settings } from '../settings.js';

/** What the parts of the coordinator's messaging share. */
export interface MessagingContext {
  readonly settings: Settings;
  readonly environment: ObservedEnvironment;
  /** By the log's clock. */
  readonly nowMs: () => number;
}

/** A job that has nobody to work for makes no query, and is woken when that changes. */
export const DORMANT_MS = 60_000;

/**
 * How often the message service's timers look for what another coordinator has stored and left. They know when the rest
 * is due, so this can be rare.
 */
export function idleScanMs({ recoveryIntervalMs }: Settings): number {
  return 10 * recoveryIntervalMs;
}
