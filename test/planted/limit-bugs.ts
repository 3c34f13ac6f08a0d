import type { Bug } from './bugs.js';

const RULE = 'packages/service/limits/rule.ts';

function bug(name: string, file: string, from: string, to: string): Bug {
  return { name, catcher: 'simulation', patches: [{ file, from, to }] };
}

/** Only the seeds with limits can catch these. */
export const LIMIT_BUGS: readonly Bug[] = [
  bug('limits-kept-for-each-instance', RULE, 'others.filter(([, { untilMs }]) => untilMs > nowMs)', '[]'),
  bug('dead-instance-keeps-its-places', RULE, 'others.filter(([, { untilMs }]) => untilMs > nowMs)', 'others'),
  bug('rate-counts-only-reported-starts', RULE, "Infinity) - held(usage, 'unstarted') -", 'Infinity) -'),
  bug(
    'place-given-back-at-the-start',
    'packages/service/limits/place.ts',
    'this.#ports.started();',
    'this.#ports.started();\nthis.#ports.ended();',
  ),
  bug('lost-race-grants-a-place', 'packages/service/limits/gate.ts', 'commits.push(holds ?', 'commits.push(true ?'),
  bug(
    'subscriber-ignores-its-limits',
    'packages/messaging/bus/inbox/scheduler.ts',
    'await (subscription.gate\n',
    'await (false\n',
  ),
  bug(
    'retry-later-uses-an-attempt',
    'packages/service/sagas/external-run.ts',
    'if (ending.error instanceof RetryLater) return',
    'if (false) return',
  ),
];
