// What becomes of a message whose run did not commit.
import type { Random } from '../../../kit/environment.js';
import { backoffMs } from '../../../kit/retry.js';
import type { BusSettings } from '../settings.js';
import { type History, NO_HISTORY } from './stored.js';
import type { Setback } from './table.js';

/** Enough that a rolling deploy which kills one instance after another does not use them up. */
export const LONE_DEATHS_MAX = 5;

export const KILLS_ITS_PROCESS = `Its process ended ${LONE_DEATHS_MAX} times in a row while no other subscriber was running, so it probably crashes the process, as by using up its memory. Fix the subscriber and resend it, or discard it.`;

export const TOO_OLD =
  "It is older than messages that the inbox has purged, so it may be a duplicate. Resend it if it was never handled, and otherwise discard it. If another program sends its events late, see the bus's option lateEvents.";

export type Trouble =
  | { readonly kind: 'failed' | 'hopeless'; readonly error: string }
  /** The subscriber threw `RetryLater`. */
  | { readonly kind: 'later'; readonly error: string; readonly delayMs: number }
  /** Another release may read it. `mayGiveUp` is false until this instance has run for `unhandledWaitMs`. */
  | { readonly kind: 'unread'; readonly error: string; readonly mark: string; readonly mayGiveUp: boolean };

interface Situation {
  readonly failures: number;
  readonly history: History;
  readonly nowMs: number;
}

/** A setback clears `loneRuns`, since the process has survived the run, unless the subscriber never saw the message. */
export function setbackAfter(trouble: Trouble, before: Situation, settings: BusSettings, random: Random): Setback {
  const { error } = trouble;
  const { nowMs } = before;
  const failures = before.failures + 1;
  const dead = (reason: string): Setback => ({
    state: 'dead',
    error: reason,
    failures,
    delayMs: 0,
    history: NO_HISTORY,
  });
  switch (trouble.kind) {
    case 'hopeless':
      return dead(error);
    case 'failed': {
      const { failingSinceMs = nowMs } = before.history;
      if (failures >= settings.retryMax && nowMs - failingSinceMs >= settings.retryForMs) return dead(error);
      const delayMs = backoffMs({ baseMs: settings.retryBaseMs, capMs: settings.retryCapMs }, failures, random);
      return { state: 'retry', error, failures, delayMs, history: { ...NO_HISTORY, failingSinceMs } };
    }
    case 'later': {
      const history = { ...NO_HISTORY, failingSinceMs: before.history.failingSinceMs };
      return { state: 'retry', error, failures: before.failures, delayMs: trouble.delayMs, history };
    }
    case 'unread': {
      const { unhandledWaitMs, pollIntervalMs } = settings;
      const { unreadSinceMs = nowMs, loneRuns } = before.history;
      if (trouble.mayGiveUp && nowMs - unreadSinceMs >= unhandledWaitMs) {
        return dead(`No instance that can read it took it within unhandledWaitMs (${unhandledWaitMs} ms). ${error}`);
      }
      // Instances that lack different things would otherwise pass it to and fro without a pause.
      const delayMs = before.history.unreadSinceMs === undefined ? 0 : pollIntervalMs;
      // Only this run is taken back. The message may still be killing the instances that can read it.
      const history = { unreadSinceMs, loneRuns: loneRuns && loneRuns - 1 };
      return { state: 'retry', error, failures: before.failures, delayMs, history, mark: trouble.mark };
    }
  }
}
