import type { ObservedEnvironment } from '../engine/events.js';
import type { Settings } from '../settings.js';

/** What the parts that serve operators share. */
export interface OperatorContext {
  readonly settings: Settings;
  readonly environment: ObservedEnvironment;
  /** By the log's clock. */
  readonly nowMs: () => number;
}
