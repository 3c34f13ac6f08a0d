import type { Bug } from './bugs.js';
import { simulated } from './simulated.js';

const RULE = 'packages/service/limits/rule.ts';

/** Only the seeds with limits can catch these. */
export const LIMIT_BUGS: readonly Bug[] = [
  simulated('limits-kept-for-each-instance', RULE, 'others.filter(([, { untilMs }]) => untilMs > nowMs)', '[]'),
  simulated('dead-instance-keeps-its-places', RULE, 'others.filter(([, { untilMs }]) => untilMs > nowMs)', 'others'),
  simulated('rate-counts-only-reported-starts', RULE, "Infinity) - held(usage, 'unstarted') -", 'Infinity) -'),
  simulated(
    'place-given-back-at-the-start',
    'packages/service/limits/place.ts',
    'this.#ports.started();',
    'this.#ports.started();\nthis.#ports.ended();',
  ),
  simulated(
    'lost-race-grants-a-place',
    'packages/service/limits/gate.ts',
    'commits.push(holds ?',
    'commits.push(true ?',
  ),
  simulated(
    'subscriber-ignores-its-limits',
    'packages/messaging/bus/inbox/scheduler.ts',
    'await (subscription.gate\n',
    'await (false\n',
  ),
  simulated(
    'retry-later-uses-an-attempt',
    'packages/service/sagas/external-run.ts',
    'if (ending.error instanceof RetryLater) return',
    'if (false) return',
  ),
];
