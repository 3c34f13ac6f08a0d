// What the rows of a transfer must be when it is a saga. It shares no code, and so no mistake, with the product.
import { checkBooks, type Entry, type Evidence, type Row, type Transfer } from '../transfers/checker.js';
import type { Violation } from '../violation.js';

export type Phase = 'run' | 'compensate';

/** What a saga's order holds besides the payment. */
export interface Terms {
  /** The payer pays it too, to the account `agent` of its own bank. */
  fee: number;
  agent: number;
  timeoutMs: number;
  /** The point of no return refuses it. */
  blocked: boolean;
  /** If present, it waits for a signal, which is sent after this long. With null it is never sent. */
  approveAfterMs?: number | null;
}

export interface StepEntry extends Entry {
  step: string;
  phase: Phase;
  /** When its handler ran, in microseconds. A run also gives it as its result. */
  stamp: number;
}

export type SagaTransfer = Transfer & Terms;

interface Step {
  name: string;
  /** The steps of one stage run in parallel. */
  stage: number;
  /** The bank, account and cents of its run. */
  effect(transfer: SagaTransfer): [number, number, number];
}

const STEPS: Step[] = [
  { name: 'debit', stage: 0, effect: ({ bank, from, cents, fee }) => [bank, from, -cents - fee] },
  { name: 'fee', stage: 1, effect: ({ bank, agent, fee }) => [bank, agent, fee] },
  { name: 'credit', stage: 1, effect: ({ bank, to, cents }) => [1 - bank, to, cents] },
  { name: 'clear', stage: 2, effect: ({ bank, to }) => [1 - bank, to, 0] },
  { name: 'notify', stage: 3, effect: ({ bank, from }) => [bank, from, 0] },
];
const POINT_OF_NO_RETURN = 2;

/** Where a process is to kill itself: on either side of the commit of each run and each compensation. */
export const CRASH_POINTS = STEPS.flatMap(({ name, stage }) =>
  stage < POINT_OF_NO_RETURN ? [`${name} run`, `${name} compensate`] : [`${name} run`],
).flatMap((place) => [`${place} before`, `${place} after`]);

export function check(evidence: Evidence<SagaTransfer, StepEntry>): Violation[] {
  return checkBooks(evidence, brokenRule);
}

export function checkCrashes(hits: Map<string, number>): Violation[] {
  return CRASH_POINTS.filter((point) => !hits.get(point)).map((detail) => ({ rule: 'crash point not hit', detail }));
}

/** The stamps of a step's entries. */
type Trace = Step & Partial<Record<Phase, number>>;

function brokenRule(transfer: SagaTransfer, rows: Row<StepEntry>[], confirmed: boolean): string | undefined {
  if (!rows.every((row) => isAsOrdered(transfer, row))) return 'applied wrongly';
  if (new Set(rows.map(({ step, phase }) => `${step} ${phase}`)).size < rows.length) return 'applied more than once';
  const stampOf = (name: string, phase: Phase): number | undefined =>
    rows.find((row) => row.step === name && row.phase === phase)?.stamp;
  const steps = STEPS.map((step) => ({
    ...step,
    run: stampOf(step.name, 'run'),
    compensate: stampOf(step.name, 'compensate'),
  }));
  return (confirmed ? brokenIfConfirmed(transfer, steps) : brokenIfCancelled(steps)) ?? brokenOrder(steps);
}

function isAsOrdered(transfer: SagaTransfer, row: Row<StepEntry>): boolean {
  const [bank, account, cents = NaN] = STEPS.find(({ name }) => name === row.step)?.effect(transfer) ?? [];
  return row.bank === bank && row.account === account && row.cents === (row.phase === 'run' ? cents : -cents);
}

function brokenIfConfirmed(transfer: SagaTransfer, steps: Trace[]): string | undefined {
  const { number, blocked, approveAfterMs, results = [] } = transfer;
  if (steps.some(({ run }) => run === undefined)) return 'acknowledged but not applied';
  if (steps.some(({ compensate }) => compensate !== undefined)) return 'acknowledged but compensated';
  if (blocked || approveAfterMs === null) return 'confirmed without leave';
  const agrees = (told: Record<string, unknown>): boolean =>
    steps.every(({ name, run }) => told[name] === run) &&
    told.approval === (approveAfterMs === undefined ? undefined : number);
  return results.every((text) => agrees(JSON.parse(text) as Record<string, unknown>))
    ? undefined
    : 'results differ from rows';
}

function brokenIfCancelled(steps: Trace[]): string | undefined {
  for (const { stage, run, compensate } of steps) {
    if (run === undefined && compensate !== undefined) return 'compensated but never run';
    if (run !== undefined && stage >= POINT_OF_NO_RETURN) return 'cancelled past the point of no return';
  }
  return steps.some(({ run, compensate }) => run !== undefined && compensate === undefined)
    ? 'refused but not compensated'
    : undefined;
}

function brokenOrder(steps: Trace[]): string | undefined {
  for (const [index, { stage, run, compensate }] of steps.entries()) {
    if (run === undefined) continue;
    const earlier = steps.slice(0, index);
    if (earlier.some((step) => step.stage < stage && (step.run ?? Infinity) > run)) return 'run out of order';
    if (compensate === undefined) continue;
    if (compensate < run || earlier.some((step) => (step.compensate ?? Infinity) < compensate))
      return 'compensated out of order';
  }
  return undefined;
}
