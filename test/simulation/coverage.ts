// Everything that a whole run must have hit. A zero means that the simulation no longer tests it.
import { MESSAGE_FAULTS, MESSAGE_OUTCOMES, MESSAGE_POINTS } from './messages/coverage.js';
import { FLOW_OUTCOMES, FLOW_POINTS, type FlowLogged } from './workflows/coverage.js';

const LOG_WRITES = ['new', 'trying', 'prepared', 'confirming', 'cancelling', 'confirmed', 'cancelled'] as const;
const HANDLERS = ['try', 'confirm', 'cancel'] as const;
const SIDES = ['before', 'after'] as const;
const SENDS = ['a request', 'an outcome', 'an answer', 'work', 'a call', 'a response'] as const;

/** The steps at which a process is crashed or paused. */
export const COMMON_POINTS = SIDES.flatMap((side) => [
  ...LOG_WRITES.map((kind) => `${side} log write: ${kind}` as const),
  ...([...HANDLERS, 'notice', 'barrier only'] as const).map((kind) => `${side} local commit: ${kind}` as const),
  ...HANDLERS.map((phase) => `${side} external ${phase}` as const),
  ...SENDS.map((what) => `${side} sending ${what}` as const),
]);

export const STEP_NUMBERS = [1, 2, 3, 4] as const;
const STEP_PHASES = ['step', 'compensation'] as const;
const STEP_WORK = STEP_PHASES.flatMap((phase) => STEP_NUMBERS.map((number) => `${phase} ${number}` as const));

/** Those that only sagas reach: four around every step of the longest saga, and four around every compensation. */
export const SAGA_POINTS = [
  ...STEP_WORK.flatMap((work) => [
    ...SIDES.map((side) => `${side} local commit: ${work}` as const),
    ...SIDES.map((side) => `${side} logging the outcome: ${work}` as const),
  ]),
  ...STEP_PHASES.flatMap((phase) => SIDES.map((side) => `${side} external ${phase}` as const)),
];

export const POINTS = [...COMMON_POINTS, ...SAGA_POINTS, ...FLOW_POINTS, ...MESSAGE_POINTS];

/** Each with its chance at every opportunity, in a run that has it turned on. */
export const FAULTS = {
  'stream delayed': 0.03,
  'stream cut': 0.02,
  'stream stalled': 0.01,
  'call lost': 0.2,
  'call duplicated': 0.4,
  'call delayed': 0.3,
  'response lost': 0.3,
  'log slow': 0.02,
  'log outage': 0.01,
  'log race lost': 0.08,
  'log write made but not reported': 0.08,
  'log commit unknown, made': 0.05,
  'log commit unknown, not made': 0.05,
  'log write refused': 0.03,
  'database slow': 0.02,
  'connection slow': 0.3,
  'database deadlock': 0.04,
  'database connection lost': 0.02,
  'local commit unknown, made': 0.1,
  'local commit unknown, not made': 0.1,
  'handler fails': 0.3,
  'handler slow': 0.15,
  'coordinator drained': 0.3,
  'instance drained': 0.3,
  'coordinator gone for good': 0.4,
  ...MESSAGE_FAULTS,
} as const;

export const OUTCOMES = [
  'confirmed',
  'cancelled by an error',
  'cancelled by the timeout',
  'cancelled by an operator',
  'cancelled by the commit check',
  'hold expired',
  'prepared, then confirmed',
  'hold extended',
  'extended hold expired',
  'extension refused after the expiry',
  'confirm given a value',
  'rival value refused',
  'transaction published as confirmed',
  'transaction published as cancelled',
  'saga published as confirmed',
  'saga published as cancelled',
  'flagged stuck',
  'poison blamed',
  'poison retried after its blame',
  'purged from the log',
  'barrier rows purged',
  'caller told success',
  'caller told its own error',
  'caller told TRANSACTION_CANCELLED',
  'caller told OUTCOME_UNKNOWN',
  'caller told CONFLICT',
  'caller told UNAVAILABLE',
  'calm run had to succeed',
  'key repeat given the first result',
  'key run afresh after a cancel',
  'attempt kept',
  'attempt abandoned',
  'went on after an attempt',
  'scope poisoned by a caught error',
  'scope ended with a step running',
  'step refused in a poisoned scope',
  'redelivered try given the first result',
  'redelivery refused as a CONFLICT',
  'answered before the join ended',
  'stream of an older release',
  'begin written with a branch',
  'begin sent again after its answer',
  'report written with the decision',
  'report sent again after its answer',
  'settled before the log said so',
  'try refused after its cancel',
  'try shared a local transaction',
  'try rolled back at the deadline',
  'empty rollback',
  'confirms grouped',
  'external try cancelled with no recorded end',
  'log write lost a real race',
  'chain read whole',
  'chain read from a known state',
  'chain started afresh',
  'chain folded into its row',
  'row lock waited for',
  'row lock timed out',
  'real deadlock',
  'saga confirmed',
  'parallel steps confirmed',
  'saga cancelled by a step',
  'saga cancelled on request',
  'saga timed out',
  'saga run afresh after a cancel',
  'several steps compensated',
  'step retried by its policy',
  'step retried past its policy',
  'step committed after the cancel',
  'step bound to a second database',
  'step flagged stuck',
  'compensation flagged stuck',
  'external step compensated with no result',
  'point of no return in doubt, then passed',
  'point of no return in doubt, then shut out',
  'cancel refused past the point of no return',
  'signal ended a wait',
  'early signal kept',
  'late signal refused',
  'signal timed out',
  'initiator killed during a saga',
  'saga caller told the results',
  'saga caller told TRANSACTION_CANCELLED',
  'saga caller told OUTCOME_UNKNOWN',
  'saga caller told CONFLICT',
  'calm saga had to succeed',
  'unknown outcome settled by a retry',
  'unknown outcome settled by a PermanentError',
  'unknown outcome resolved by an operator',
  'unknown outcome cancelled by an operator',
  'held branch made by hand',
  'held branch released',
  'held too late',
  'limit reached',
  'handler asked to run later',
  ...FLOW_OUTCOMES,
  ...MESSAGE_OUTCOMES,
] as const;

export type Point = (typeof POINTS)[number];
export type StepWork = (typeof STEP_WORK)[number];
export type LoggedWork = StepWork | FlowLogged;
export type Fault = keyof typeof FAULTS;
export type Outcome = (typeof OUTCOMES)[number];
export type Hits = Map<string, number>;

export const FAULT_NAMES = Object.keys(FAULTS) as Fault[];

export function neverHit(hits: Hits): string[] {
  const points = POINTS.flatMap((point) => [`crash ${point}`, `pause ${point}`]);
  return [...points, ...FAULT_NAMES, ...OUTCOMES].filter((name) => !hits.has(name));
}

export function formatHits(hits: Hits): string {
  const row = (name: string, ...cells: string[]): string => name.padEnd(46) + cells.map((c) => c.padStart(10)).join('');
  const count = (name: string): string => (hits.get(name) ?? 0).toLocaleString('en-US');
  return [
    row('STEP', 'CRASHES', 'PAUSES'),
    ...POINTS.map((point) => row(point, count(`crash ${point}`), count(`pause ${point}`))),
    `\n${row('FAULT', 'TIMES')}`,
    ...FAULT_NAMES.map((name) => row(name, count(name))),
    `\n${row('OUTCOME', 'TIMES')}`,
    ...OUTCOMES.map((name) => row(name, count(name))),
  ].join('\n');
}
