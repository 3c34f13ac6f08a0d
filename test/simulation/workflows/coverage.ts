// What the runs with workflows must hit.

const SIDES = ['before', 'after'] as const;

/** What a local transaction can do for a workflow. */
const PHASES = [
  'flow start',
  'flow step',
  'flow compensation',
  'flow try',
  'flow confirm',
  'flow cancel',
  'flow undo',
] as const;

/** What a write to the log can add to a run. */
const LOGGED = ['flow call', 'flow result', 'flow failure', 'flow wait', 'flow end', 'flow undoing'] as const;

export const FLOW_POINTS = SIDES.flatMap((side) => [
  ...PHASES.map((phase) => `${side} local commit: ${phase}` as const),
  ...LOGGED.map((what) => `${side} logging the outcome: ${what}` as const),
  ...(['flow step', 'flow compensation'] as const).map((phase) => `${side} external ${phase}` as const),
  ...(["a tick's claim", 'a schedule'] as const).map((what) => `${side} writing ${what}` as const),
]);

export const FLOW_OUTCOMES = [
  'workflow confirmed',
  'workflow cancelled by a throw',
  'workflow cancelled on request',
  'workflow timed out',
  'workflow long enough to be kept in memory',
  'workflow went on after a caught error',
  'workflow compensated a step whose error it caught',
  'workflow ran steps side by side',
  'workflow passed its point of no return',
  'workflow slept',
  'workflow took a signal',
  'workflow took an early signal',
  'workflow gave up on a signal',
  'workflow refused a stranger',
  'workflow confirmed a transaction',
  'workflow undid a transaction',
  'workflow released a hold',
  'workflow caller told the result',
  'calm workflow had to succeed',
  'start committed',
  'start rolled back',
  'tick started a run',
] as const;

export type FlowPhase = (typeof PHASES)[number];
export type FlowLogged = (typeof LOGGED)[number];

export function isAboutWorkflows(hit: string): boolean {
  const names: string[] = [...FLOW_POINTS, ...FLOW_OUTCOMES];
  return names.includes(hit.replace(/^(crash|pause) /, ''));
}
