import { RetryLater } from '../../kit/retry-later.js';
import type { Work } from '../../model/rpc/index.js';
import type { Action } from '../actions/actions.js';
import type { CoordinatorStream } from '../connection/stream.js';
import type { Gate } from '../limits/gate.js';
import type { Gates } from '../limits/gates.js';
import { limitsIn } from '../limits/options.js';
import { type Pass, passThatThrows } from '../limits/place.js';
import type { Parking } from '../limits/recaller.js';
import { NO_COMPENSATION } from '../sagas/steps.js';
import type { Service } from '../service.js';
import type { Execution } from './executor.js';
import type { WorkerJob } from './job.js';

/** As long as the coordinator's own leases are by default. */
const LEASE_MS = 3_000;

type Execute<Tx> = (job: WorkerJob<Tx>) => Promise<Execution>;

/** Runs steps and external actions' phase two within their limits. What must wait is parked in the coordinator's log. */
export class LimitedWork<Tx> {
  readonly #gates: Gates<Tx>;
  readonly #service: Service<Tx>;
  readonly #parking: Parking;
  readonly #gateOf = new Map<Action<Tx>, Gate<unknown[]>>();
  /** The one that last brought limited work. */
  #stream: CoordinatorStream | undefined;

  constructor(service: Service<Tx>, gates: Gates<Tx>) {
    const { name, link } = (this.#service = service);
    this.#gates = gates;
    this.#parking = {
      canRecall: () => this.#stream?.has('recall') ?? true,
      recall: async (line, count) => (await link.request({ op: 'recall', service: name, line, count })).found,
    };
  }

  /** `name` is the same on every instance, and sets it apart from the service's other handlers. */
  declare(name: string, action: Action<Tx>): void {
    const limits = limitsIn(name, action.options);
    if (limits) this.#gateOf.set(action, this.#gates.add({ name, limits, leaseMs: LEASE_MS, parking: this.#parking }));
  }

  /** Gives undefined if the job has no limits. */
  run(job: WorkerJob<Tx>, execute: Execute<Tx>): Promise<Execution> | undefined {
    const gate = this.#gateOf.get(job.action);
    if (!gate || !this.#service.hooks.keepsLimits()) return undefined;
    const handler = job.action.handlers[handlerFor(job.work)];
    return handler && handler !== NO_COMPENSATION ? this.#runThrough(gate, job, execute) : undefined;
  }

  async #runThrough(gate: Gate<unknown[]>, job: WorkerJob<Tx>, execute: Execute<Tx>): Promise<Execution> {
    const { phase, step, recalled = false, timeoutMs } = job.work;
    this.#follow(job.stream);
    const endsASaga = step !== undefined && phase !== 'run';
    const outright = endsASaga && !recalled ? await unlessHandlerIsNeeded(job, execute) : undefined;
    if (outright) return outright;
    const args = (): unknown[] => job.invocation(undefined).args.slice(0, step ? 1 : undefined);
    const mustRun = handlerFor(job.work) !== 'try';
    const verdict = await gate.enter(args, { recalled, urgent: endsASaga, mustRun, timeoutMs });
    if ('line' in verdict) return { kind: 'deferred', ...verdict };
    try {
      return await execute(through(verdict, job));
    } finally {
      verdict.leave();
    }
  }

  #follow(stream: CoordinatorStream): void {
    const couldRecall = this.#parking.canRecall();
    this.#stream = stream;
    if (!couldRecall || stream.has('recall')) return;
    this.#service.environment.logger.warn(
      { feature: 'recall' },
      'the coordinator is too old to recall work: limits hold, but what waits starts late and can be flagged stuck',
    );
  }
}

/** A saga that is cancelled while its step is parked has nothing to undo there, and must not wait for a place. */
async function unlessHandlerIsNeeded<Tx>(job: WorkerJob<Tx>, execute: Execute<Tx>): Promise<Execution | undefined> {
  let isNeeded = false;
  const refuse = (): RetryLater => {
    isNeeded = true;
    return new RetryLater({ afterMs: 0 });
  };
  const execution = await execute(through(passThatThrows(refuse), job));
  return isNeeded && execution.kind === 'deferred' ? undefined : execution;
}

function through<Tx>(pass: Pass, job: WorkerJob<Tx>): WorkerJob<Tx> {
  const { handlers } = job.action;
  const name = handlerFor(job.work);
  const limited = (tx: Tx, ...args: unknown[]): unknown => pass.run(() => handlers[name]?.(tx, ...args));
  return { ...job, action: { ...job.action, handlers: { ...handlers, [name]: limited } } };
}

function handlerFor({ phase }: Work): 'try' | 'confirm' | 'cancel' {
  return phase === 'confirm' || phase === 'cancel' ? phase : 'try';
}
