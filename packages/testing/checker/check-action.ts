import { checkInteger, invalid } from '../../kit/checks.js';
import { checkFunction, checkOptionNames } from '../../service/options.js';
import { STANDSTILL_MAX_MS } from '../coordinator/timeline.js';
import { Instances } from './instances.js';
import { Judge } from './judge.js';
import { emptyCheck, failureOf, reportOf } from './report.js';
import { Saboteur } from './saboteur.js';
import { search, type SearchBounds } from './search.js';
import type { Values } from './steps.js';
import type { CheckOptions, CheckReport } from './types.js';

const OPTION_NAMES = [
  'start',
  'samples',
  'values',
  'reset',
  'state',
  'invariant',
  'meanwhile',
  'coordinator',
  'transactions',
  'crashes',
  'sequencesMax',
  'handlerTimeoutMs',
];

/** Beyond these, no search would get near the end of its sequences. */
const TRANSACTIONS_MAX = 8;
const CRASHES_MAX = 8;

/**
 * Checks an action's handlers against the orders, crashes, reruns and interleavings that production can produce, shortest
 * first. After every step the state must be what it would be had nothing crashed and no cancelled transaction ever run,
 * no confirm or cancel may fail, and the invariant must hold. Resolves to how much it explored.
 *
 * @throws `CheckFailure`, with the shortest sequence that goes wrong and its likely cause, or if no try succeeded.
 * `INVALID_ARGUMENT` for a bad option. An error from your `start`, `reset`, `state` or `meanwhile` is passed on.
 * @example
 * await checkAction({
 *   start(coordinator) {
 *     const tercet = new Tercet({ service: 'bank', coordinator, db });
 *     const accounts = tercet.register(new Accounts(tercet));
 *     return { tercet, action: (cents: number) => accounts.debit('A', cents) };
 *   },
 *   samples: [[70], [30]],
 *   reset: () => db('account').update({ balance: 100, frozen: 0 }),
 *   state: () => db('account').orderBy('id'),
 * });
 */
export async function checkAction<Args extends unknown[], State>(
  options: CheckOptions<Args, State>,
): Promise<CheckReport> {
  const bounds = boundsOf(options);
  const { handlerTimeoutMs = 4_000 } = options;
  return Instances.during('action', options, async (instances, { testHooks: rig }) => {
    const saboteur = (rig.examiner = new Saboteur(handlerTimeoutMs));
    const { samples, meanwhile } = options;
    const { values } = bounds;
    const stage = { rig, saboteur, samples, values, meanwhile, service: await instances.add() };
    // This one runs all of phase two, and never sees a try.
    await instances.add();
    const judge = new Judge(options);
    const result = await search((steps, before) => judge.visit(stage, steps, before), bounds);
    const { violation } = result;
    if (violation) {
      const isSuspect = instances.count > 1 && !['handler-hangs', 'not-repeatable'].includes(violation.kind);
      const alone = isSuspect && (await judge.visit({ ...stage, service: await instances.add() }, violation.at.steps));
      throw failureOf(violation, stage, result.sequences, alone && !alone.violation);
    }
    const failure = emptyCheck(result, stage);
    if (failure) throw failure;
    return reportOf(result, bounds, samples, instances.count);
  });
}

function boundsOf<Args extends unknown[], State>(options: CheckOptions<Args, State>): SearchBounds {
  checkOptionNames('checkAction()', options, OPTION_NAMES);
  const { samples, invariant, handlerTimeoutMs = 1, meanwhile = {} } = options;
  const { transactions = 2, crashes = 1, sequencesMax = 5_000 } = options;
  for (const name of ['start', 'reset', 'state'] as const) checkFunction(name, options[name]);
  if (invariant !== undefined) checkFunction('invariant', invariant);
  if (!Array.isArray(samples) || samples.length === 0) {
    throw invalid('samples', samples, "a list of lists of arguments, such as [['A', 70], ['A', 30]]");
  }
  for (const [index, sample] of samples.entries()) {
    if (!Array.isArray(sample)) throw invalid(`samples[${index}]`, sample, "a list of arguments, such as ['A', 70]");
  }
  if (typeof meanwhile !== 'object' || meanwhile === null) throw invalid('meanwhile', meanwhile, 'functions by name');
  for (const change of Object.values(meanwhile)) checkFunction('Each entry of meanwhile', change);
  checkInteger('transactions', transactions, 1, TRANSACTIONS_MAX);
  checkInteger('crashes', crashes, 0, CRASHES_MAX);
  checkInteger('sequencesMax', sequencesMax, 1, Number.MAX_SAFE_INTEGER);
  checkInteger('handlerTimeoutMs', handlerTimeoutMs, 1, STANDSTILL_MAX_MS - 1_000);
  const values = valuesOf(options);
  return { samples: samples.length, values, meanwhile: Object.keys(meanwhile), transactions, crashes, sequencesMax };
}

function valuesOf<Args extends unknown[], State>({ samples, values = [] }: CheckOptions<Args, State>): Values {
  return samples.map((sample) => {
    const given = typeof values === 'function' ? values(...sample) : values;
    const isList: boolean = Array.isArray(given);
    if (!isList) throw invalid('values', given, 'a list of values to confirm with, or a function that returns one');
    // A confirm with no value is always tried.
    return given.filter((value) => value !== undefined);
  });
}
