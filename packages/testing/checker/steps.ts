// The sequences that production can produce, as data.

/** Where a handler's process dies: at its start, at its end and before anything is recorded, or at the nth crash point. */
export type Crash = 'start' | 'end' | number;

/** Transactions are numbered from 1, in the order of their tries. */
export type Step =
  | {
      readonly kind: 'try';
      readonly transaction: number;
      readonly sample: number;
      readonly crash?: Crash;
      /** After a crash, the request comes again. Otherwise its caller gives up. */
      readonly redelivered?: boolean;
    }
  | {
      readonly kind: 'confirm' | 'cancel';
      readonly transaction: number;
      /** Which of its sample's values it is confirmed with. */
      readonly value?: number;
      readonly crash?: Crash;
    }
  | { readonly kind: 'meanwhile'; readonly name: string; readonly transaction?: never; readonly crash?: never };

/** `doomed` has failed after some effect, and awaits its cancel. */
export type Standing = 'pending' | 'doomed' | 'confirmed' | 'cancelled';

/** What was seen of a step. */
export interface Observation {
  action?: string;
  handlerRan: boolean;
  external: boolean;
  /** Whether a cancel handler may have work: an external try began, or a local one returned. */
  leftSomething: boolean;
  crashPoints: number;
  /** The message of what the try, or phase two, threw. A crash does not count. */
  error?: string;
  hung: boolean;
  readValue?: boolean;
}

export interface Played {
  readonly steps: readonly Step[];
  readonly observations: readonly Observation[];
  readonly standings: ReadonlyMap<number, Standing>;
}

export interface Bounds {
  readonly samples: number;
  readonly transactions: number;
  readonly meanwhile: readonly string[];
  readonly values: Values;
}

/** For each sample, the values that it may be confirmed with. */
export type Values = readonly (readonly unknown[])[];

function valuesFor(steps: readonly Step[], transaction: number, values: Values): readonly unknown[] {
  const tried = steps.find((step) => step.kind === 'try' && step.transaction === transaction);
  return (tried?.kind === 'try' && values[tried.sample]) || [];
}

/** What the step confirms with, if anything. `steps` holds its try. */
export function valueOf(step: Step | undefined, steps: readonly Step[], values: Values): unknown {
  if (step?.kind !== 'confirm' || step.value === undefined) return undefined;
  return valuesFor(steps, step.transaction, values)[step.value];
}

/** What can come next, if nothing crashes. */
export function nextSteps({ steps, standings }: Played, bounds: Bounds): Step[] {
  const next: Step[] = [];
  for (const [transaction, standing] of standings) {
    if (standing === 'pending' || standing === 'doomed') next.push({ kind: 'cancel', transaction });
    if (standing !== 'pending') continue;
    next.push({ kind: 'confirm', transaction });
    for (const value of valuesFor(steps, transaction, bounds.values).keys())
      next.push({ kind: 'confirm', transaction, value });
  }
  const isOpen = next.length > 0;
  for (let sample = 0; sample < bounds.samples && standings.size < bounds.transactions; sample++) {
    next.push({ kind: 'try', transaction: standings.size + 1, sample });
  }
  for (const name of isOpen ? bounds.meanwhile : []) {
    if (!steps.some((step) => step.kind === 'meanwhile' && step.name === name)) next.push({ kind: 'meanwhile', name });
  }
  return next;
}

/** The ways in which a step that has been seen to run could have crashed. */
export function crashesOf(step: Step, { handlerRan, external, crashPoints, error }: Observation): Step[] {
  if (step.kind === 'meanwhile' || !handlerRan) return [];
  const crashes: Crash[] = Array.from({ length: crashPoints }, (_, index) => index + 1);
  if (error === undefined) crashes.unshift('end');
  if (step.kind !== 'try') return crashes.map((crash) => ({ ...step, crash }));
  // A local try that never began has an empty rollback, which runs none of the user's code.
  const abandoned: Crash[] = external ? ['start', ...crashes] : crashes;
  return [
    ...abandoned.map((crash) => ({ ...step, crash })),
    ...crashes.map((crash) => ({ ...step, crash, redelivered: true })),
  ];
}

export function crashCount(steps: readonly Step[]): number {
  return steps.filter(({ crash }) => crash !== undefined).length;
}

/** The same history with no crash and no cancelled transaction. It must lead to the same state. */
export function idealOf({ steps, standings }: Played): Step[] {
  return steps
    .filter(({ transaction }) => transaction === undefined || standings.get(transaction) !== 'cancelled')
    .map((step) => (step.kind === 'meanwhile' ? step : withoutCrash(step)));
}

function withoutCrash(step: Exclude<Step, { kind: 'meanwhile' }>): Step {
  const { transaction } = step;
  if (step.kind === 'try') return { kind: 'try', transaction, sample: step.sample };
  return { kind: step.kind, transaction, value: step.value };
}
