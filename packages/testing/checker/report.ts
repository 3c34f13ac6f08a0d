// Puts what a check found into words.
import { shorten } from '../../kit/checks.js';
import { likelyCause, MEMORY } from './causes.js';
import { CheckFailure } from './failure.js';
import type { Violation, Visited } from './judge.js';
import type { Search, SearchBounds } from './search.js';
import { differences, show } from './snapshot.js';
import { type Crash, type Observation, type Step, valueOf, type Values } from './steps.js';
import type { CheckReport } from './types.js';

const DIFFERENCES_MAX = 10;

const HEADLINES: Record<CheckFailure['kind'], string> = {
  'try-not-undone': 'A transaction that was cancelled has left a trace.',
  'rerun-has-effect': 'A handler that is run again after a crash does not end as one run would.',
  'confirm-fails': 'A confirm can fail after a good try, and its transaction would be stuck.',
  'cancel-fails': 'A cancel can fail, and its transaction would be stuck.',
  'invariant-broken': 'The invariant breaks.',
  'handler-hangs': 'A handler does not end.',
  'not-repeatable': 'The same steps gave two different outcomes, so the check cannot go on.',
  'nothing-checked': 'The check has proved nothing.',
};

type Samples = readonly (readonly unknown[])[];

interface Inputs {
  readonly samples: Samples;
  readonly values: Values;
}

export function failureOf(violation: Violation, inputs: Inputs, sequences: number, byMemory: boolean): CheckFailure {
  const { kind, at, expected, error } = violation;
  const steps = describeAll(at, inputs, byMemory);
  const facts: string[] = [];
  if (error !== undefined) facts.push(`Error:    ${show(shorten(error))}`);
  if (expected) facts.push(`Expected: ${expected.found.text}`, `          ${origin(violation)}`);
  facts.push(`Found:    ${at.found.text}`);
  const different = expected ? differences(expected.found, at.found) : [];
  facts.push(...different.slice(0, DIFFERENCES_MAX).map((line) => `  ${line}`));
  if (different.length > DIFFERENCES_MAX) facts.push(`  and ${different.length - DIFFERENCES_MAX} more differences`);
  const paragraphs = [
    HEADLINES[kind],
    ['After reset():', ...steps.map((step, index) => `  ${index + 1}. ${step}`)].join('\n'),
    facts.join('\n'),
    `Likely cause: ${byMemory ? MEMORY : likelyCause(violation)}`,
    `It was found in sequence ${sequences}, and every shorter one passed.`,
  ];
  return new CheckFailure(kind, steps, paragraphs.slice(0, kind === 'not-repeatable' ? -1 : undefined).join('\n\n'));
}

/** A search that found no violation, and could not have. */
export function emptyCheck({ succeeded, stateChanged, first }: Search, inputs: Inputs): CheckFailure | undefined {
  if (succeeded.size > 0 && stateChanged) return undefined;
  const steps = first ? describeAll(first, inputs, false) : [];
  const problem =
    succeeded.size > 0
      ? 'state() gave the same value after every step. Make it read what the handlers write.'
      : first?.observations[0]?.error === undefined
        ? 'The action ran no try. Give the function that tercet.action() returned, or one that returns the call of a @Tcc method.'
        : `No try succeeded. Make reset() set up what the samples need. The first was:\n  1. ${steps[0]}`;
  return new CheckFailure('nothing-checked', steps, `${HEADLINES['nothing-checked']} ${problem}`);
}

export function reportOf(search: Search, bounds: SearchBounds, samples: Samples, instances: number): CheckReport {
  const { sequences, withCrashes, depth, complete, succeeded } = search;
  const limits = `transactions: ${bounds.transactions}, crashes: ${bounds.crashes}`;
  const refused = samples.filter((_, index) => !succeeded.has(index)).map((args) => `(${showAll(args)})`);
  const summary = [
    `${sequences} sequences passed, ${withCrashes} of them with a crash.`,
    complete
      ? `That is all of them within the bounds (${limits}), up to ${depth} steps long.`
      : `sequencesMax cut it short: only those of up to ${depth} steps (${limits}) were all run.`,
    ...(refused.length > 0 ? [`The try never succeeded for ${refused.join(', ')}.`] : []),
    ...(bounds.values.flat().length > 0 && !search.valueWasRead
      ? ['No confirm read tercet.branch.decision, so the values made no difference.']
      : []),
    ...(instances < 2 ? ['start() always gave the same instance, so reliance on memory was not checked.'] : []),
  ];
  return { sequences, withCrashes, depth, complete, summary: summary.join(' ') };
}

function origin({ kind, at }: Violation): string {
  if (kind === 'not-repeatable') return '(as when these steps were first run)';
  const cancelled = [...at.standings].filter(([, standing]) => standing === 'cancelled').map(([each]) => `T${each}`);
  return cancelled.length > 0 ? `(as if ${cancelled.join(' and ')} had never run)` : '(as with no crash)';
}

function describeAll({ steps, observations }: Visited, { samples, values }: Inputs, elsewhere: boolean): string[] {
  return steps.map((step, index) => {
    const value = valueOf(step, steps, values);
    const how = `${value === undefined ? '' : ` with ${show(value)}`}${elsewhere ? ', in another process' : ''}`;
    return describe(step, observations[index] as Observation, samples, how);
  });
}

/** `how` is said of a confirm or a cancel. */
function describe(step: Step, seen: Observation, samples: Samples, how: string): string {
  if (step.kind === 'meanwhile') return `meanwhile, ${show(step.name).slice(1, -1)}`;
  const events = step.crash === undefined ? [] : [describeCrash(step.crash, seen)];
  if (step.kind !== 'try') {
    if (events.length > 0) events.push('runs again');
    return joined(`T${step.transaction} ${step.kind}${how}`, events);
  }
  if (step.redelivered) events.push('is delivered again');
  if (seen.error !== undefined && !seen.hung) events.push(`throws ${show(shorten(seen.error))}`);
  const failed = seen.error !== undefined || (step.crash !== undefined && !step.redelivered);
  if (failed && !seen.leftSomething && !seen.hung) events.push(`T${step.transaction} is cancelled`);
  return joined(`T${step.transaction} try ${seen.action ?? ''}(${showAll(samples[step.sample] ?? [])})`, events);
}

function describeCrash(crash: Crash, { external }: Observation): string {
  if (crash === 'start') return 'crashes before it has done anything';
  const where = crash === 'end' ? 'at its end' : `at crashPoint() number ${crash}`;
  return `crashes ${where}${external ? '' : ' and is rolled back'}`;
}

function joined(what: string, events: readonly string[]): string {
  return events.length > 0 ? `${what}: ${events.join(', then ')}` : what;
}

function showAll(args: readonly unknown[]): string {
  return args.map(show).join(', ');
}
