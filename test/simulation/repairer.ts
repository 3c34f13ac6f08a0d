// An operator who holds confirms and cancels at any moment, and then makes each by hand or releases it.
import { holdByOperator, releaseByOperator, resolveByHand } from '../../packages/model/transaction/operator.js';
import type { LogServer } from './log.js';
import { operate } from './operator.js';
import type { Effect, Oracle } from './oracle.js';
import type { World } from './world.js';

const HOLDS_MAX = 3;
const WHO = { actor: 'on-call', reason: 'made by hand' };

export interface LoggedRepair {
  readonly id: string;
  readonly branches: readonly { readonly position: string }[];
  readonly work: readonly {
    readonly branch: number;
    readonly phase: string;
    readonly done?: true;
    readonly after?: readonly number[];
    readonly held?: { readonly finding?: string };
  }[];
}

export class Repairer {
  readonly #latest = new Map<string, LoggedRepair>();
  /** These are by the name of a branch. */
  readonly #tries = new Map<string, Effect>();
  readonly #settled = new Set<string>();
  readonly #watched = new Set<string>();
  /** The log has said that they cannot commit, and no release has been sent. */
  readonly #fenced = new Set<string>();
  readonly #released = new Set<string>();

  constructor(
    private readonly world: World,
    private readonly log: LogServer,
    private readonly oracle: Oracle,
  ) {}

  logged(logged: LoggedRepair): void {
    const { chance, scheduler } = this.world;
    this.#latest.set(logged.id, logged);
    for (const [index, { branch, done, held }] of logged.work.entries()) {
      const position = logged.branches[branch]?.position;
      const name = `${logged.id} ${position}`;
      if (done || position === undefined) continue;
      if (held?.finding === 'notCommitted' && !this.#released.has(name) && !this.#fenced.has(name)) {
        this.#fenced.add(name);
        if (this.#settled.has(name)) this.world.violate('29 a held branch is made once', `${name} had committed`);
      }
      if (this.#watched.has(name) || this.#watched.size >= HOLDS_MAX) continue;
      this.#watched.add(name);
      scheduler.after(chance.scale(0.1, 50), () => this.#look(logged.id, position, index, 'hold'));
    }
  }

  committed(effect: Effect): void {
    const name = `${effect.transactionId} ${effect.position}`;
    if (effect.phase === 'try') return void this.#tries.set(name, effect);
    if (this.#fenced.has(name)) this.world.violate('29 a held branch is made once', `${name} committed while held`);
    this.#settled.add(name);
  }

  /** A write that is lost is made again at the next look. */
  #look(id: string, position: string, index: number, plan: 'hold' | 'release' | 'resolve'): void {
    const { world } = this;
    const name = `${id} ${position}`;
    const { work } = this.#latest.get(id) as LoggedRepair;
    const { done, held, phase, after = [] } = work[index] as LoggedRepair['work'][number];
    if (done) return void (held && plan === 'hold' && this.#settled.has(name) && world.saw('held too late'));
    const tried = this.#tries.get(name);
    if (plan === 'hold' && held?.finding) {
      const mayRepair = this.#fenced.has(name) && tried && after.every((leader) => work[leader]?.done);
      plan = mayRepair && world.chance.happens(0.6) ? 'resolve' : 'release';
      world.saw(plan === 'resolve' ? 'held branch made by hand' : 'held branch released');
      this.#fenced.delete(name);
      if (plan === 'release') this.#released.add(name);
      else {
        this.oracle.committed(WHO.actor, [{ ...(tried as Effect), phase: phase as Effect['phase'] }]);
        this.#fenced.add(name);
      }
    }
    operate(world, this.log, id, (before, at) => {
      if (plan === 'resolve') return resolveByHand(before, { ...WHO, position }, at);
      if (plan === 'release') return releaseByOperator(before, position, at);
      // A hold that was slow on its way must not follow the release.
      return this.#released.has(name) ? before : holdByOperator(before, position, WHO.actor, at);
    }).catch(() => {});
    world.scheduler.after(world.chance.scale(5, 1_000), () => this.#look(id, position, index, plan));
  }
}
