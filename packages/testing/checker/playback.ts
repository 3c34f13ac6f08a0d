import { messageOf, TercetError } from '../../kit/errors.js';
import { TIMEOUT_MAX_MS } from '../../model/limits.js';
import type { Rig } from '../coordinator/rig.js';
import { deferred } from '../deferred.js';
import type { Saboteur } from './saboteur.js';
import { type Observation, type Played, type Standing, type Step, valueOf, type Values } from './steps.js';
import type { CheckOptions, ServiceUnderCheck } from './types.js';

const CANCEL = new Error('The checker cancelled this transaction.');

export interface Stage<Args extends unknown[]> extends Pick<CheckOptions<Args, unknown>, 'samples' | 'meanwhile'> {
  readonly rig: Rig;
  readonly saboteur: Saboteur;
  readonly values: Values;
  /** The instance that runs the tries. */
  readonly service: ServiceUnderCheck<Args>;
}

/** A real transaction, whose body waits after its try. */
interface Begun {
  readonly id: string;
  /** Resolves once the decision is logged. */
  decide(decision: 'confirm' | 'cancel', value?: unknown): Promise<void>;
}

/** One run of a sequence, through the real runtime, barrier and coordinator. */
export class Playback<Args extends unknown[]> implements Played {
  readonly steps: Step[] = [];
  readonly observations: Observation[] = [];
  readonly standings = new Map<number, Standing>();
  readonly #stage: Stage<Args>;
  readonly #begun = new Map<number, Begun>();

  constructor(stage: Stage<Args>) {
    this.#stage = stage;
  }

  async perform(step: Step): Promise<void> {
    this.observations.push(await this.#observe(step));
    this.steps.push(step);
  }

  /** Puts `T1` for the first transaction's id, and so on. */
  relabel(text: string): string {
    for (const [transaction, { id }] of this.#begun) text = text.replaceAll(id, `T${transaction}`);
    return text;
  }

  /** Ends what is open, without running its handlers. */
  async abandon(): Promise<void> {
    const { saboteur, rig } = this.#stage;
    const open = [...this.#begun].filter(([transaction]) => this.#isOpen(transaction)).map(([, begun]) => begun);
    for (const { id } of open) saboteur.abandoned.add(id);
    await Promise.all(open.map((begun) => begun.decide('cancel')));
    await rig.timeline.advance(0);
    saboteur.abandoned.clear();
  }

  async #observe(step: Step): Promise<Observation> {
    if (step.kind === 'try') return this.#try(step);
    if (step.kind !== 'meanwhile') return this.#finish(step);
    await this.#stage.meanwhile?.[step.name]?.();
    await this.#stage.rig.timeline.advance(0);
    return this.#stage.saboteur.watch('', undefined);
  }

  async #try({ transaction, sample, crash, redelivered }: Step & { kind: 'try' }): Promise<Observation> {
    const { rig, saboteur, samples, values, service } = this.#stage;
    const { tercet, action } = service;
    const tried = deferred<{ id: string; seen: Observation; succeeded: boolean }>();
    const decision = deferred<'confirm' | 'cancel'>();
    const body = async (): Promise<void> => {
      const id = tercet.transactionId ?? '';
      const seen = saboteur.watch(id, crash);
      // As a request, which is what lets it be delivered again to the same branch.
      const deliver = (headers: Record<string, string>): Promise<unknown> =>
        tercet
          .join(headers, () => action(...(samples[sample] as Args)))
          .catch((error: unknown) => {
            if (!saboteur.takeCrash()) seen.error = messageOf(error);
            else if (redelivered) return deliver(headers);
            throw error;
          });
      const [ending] = await Promise.allSettled([tercet.call(deliver)]);
      tried.resolve({ id, seen, succeeded: ending.status === 'fulfilled' });
      if ((await decision.promise) === 'cancel') throw CANCEL;
    };
    // Ids begin with the time, and a state that is sorted by them must come out the same on each run.
    rig.clock.moveTo(rig.clock.monotonicMs() + 1);
    // Only a hold can be confirmed with a value.
    const isHold = Boolean(values[sample]?.length);
    const running: Promise<unknown> = isHold
      ? tercet.prepare(body, { holdMs: TIMEOUT_MAX_MS, timeoutMs: TIMEOUT_MAX_MS })
      : tercet.transaction(body, { wait: 'decided', timeoutMs: TIMEOUT_MAX_MS });
    const ended = running.catch((error: unknown) => {
      if (error !== CANCEL) throw error;
    });
    const { id, seen, succeeded } = await Promise.race([tried.promise, ended.then(() => tried.promise)]);
    const decide: Begun['decide'] = async (given, value) => {
      decision.resolve(given);
      await ended;
      if (isHold && given === 'confirm') await tercet.confirm(id, { value, wait: 'decided' });
    };
    this.#begun.set(transaction, { id, decide });
    this.standings.set(transaction, succeeded ? 'pending' : 'doomed');
    // Its rollback is empty, so nothing can tell when that comes.
    if (!succeeded && !seen.leftSomething && !seen.hung) await this.#finish({ kind: 'cancel', transaction });
    await rig.timeline.advance(0);
    return seen;
  }

  async #finish(step: Step & { kind: 'confirm' | 'cancel' }): Promise<Observation> {
    const { transaction, kind: decision, crash } = step;
    const { rig, saboteur, values } = this.#stage;
    const begun = this.#begun.get(transaction);
    const seen = saboteur.watch(begun?.id ?? '', crash);
    // In an ideal history, a try may be refused that was not in the real one.
    if (!begun || !this.#isOpen(transaction)) return seen;
    const confirms = decision === 'confirm' && this.standings.get(transaction) === 'pending';
    this.standings.set(transaction, confirms ? 'confirmed' : 'cancelled');
    await begun.decide(confirms ? 'confirm' : 'cancel', valueOf(step, this.steps, values));
    await rig.timeline.advance(0);
    if (rig.log.statusOf(begun.id) === undefined) return seen;
    const message = `The ${decision} of transaction ${begun.id} did not finish. Keep every service that the action calls running during the check, and set no faults.`;
    throw new TercetError('UNAVAILABLE', message, { transactionId: begun.id });
  }

  #isOpen(transaction: number): boolean {
    const standing = this.standings.get(transaction);
    return standing === 'pending' || standing === 'doomed';
  }
}
