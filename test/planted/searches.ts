// The bugs that `npm run explore` is to catch, each with a small world that shows it.
import type { Size } from '../explore/worlds.js';

export interface Search extends Size {
  readonly world: string;
}

function within(world: string, faults: number, ticks: number): Search {
  return { world, faults, ticks };
}

export const SEARCHES: Readonly<Record<string, Search>> = {
  'no-empty-rollback-marker': within('careless', 0, 1),
  'late-try-runs': within('careless', 0, 1),
  'repeated-try-looks-new': within('one-try-more', 0, 0),
  'cancel-reads-any-branch': within('careless', 0, 1),
  'unconditional-decision': within('rival-values', 0, 0),
  'lost-race-taken-as-written': within('rival-values', 0, 0),
  'reply-before-commit': within('careless', 0, 1),
  'key-answered-before-it-is-held': within('key-misused', 0, 0),
  'call-before-begin-is-logged': within('sidecars', 0, 0),
  'contradicted-report-ignored': within('one-try-more', 0, 0),
  'lost-report-outrun': within('one-try-more', 1, 0),
  'home-outlives-lost-report': within('one-try-more', 1, 0),
  'settled-at-first-success': within('transfer', 0, 0),
  'settled-forgotten-after-crash': within('transfer', 1, 0),
  'commit-check-skipped': within('one-try-more', 0, 0),
  'unused-branch-confirmed': within('one-try-more', 0, 0),
  'caught-error-does-not-poison': within('careless', 1, 0),
  'running-step-ignored': within('hasty', 1, 0),
  'attempt-does-not-wait': within('key-and-attempt', 0, 0),
  'key-taken-from-live-run': within('key-taken-over', 0, 0),
  'fingerprint-ignored': within('key-misused', 0, 0),
  'cancels-in-try-order': within('careless', 0, 1),
  'redelivery-with-other-arguments': within('other-arguments', 0, 0),
  'unknown-commit-reported-as-failure': within('careless', 1, 0),
  'lease-never-ends': within('careless', 1, 0),
  'result-lost-before-phase-two': within('careless', 0, 1),
  'extension-revives-hold': within('extend', 0, 1),
  'extension-shortens-hold': within('extend', 0, 0),
  'rival-value-accepted': within('rival-values', 0, 0),
  'notice-owed-before-it-is-logged': within('on-settled', 0, 0),
  'notice-skips-the-barrier': within('on-settled', 1, 0),
  'notice-before-the-last-confirm': within('on-settled', 0, 0),
};
