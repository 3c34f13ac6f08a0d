import { cancelledError, TercetError } from '../../kit/errors.js';
import type { Action } from './actions.js';
import { type BranchRef, PLAIN_RECORD, type TryEntry } from '../barrier/barrier.js';
import { BarrierRun, type RunTerms } from '../barrier/barrier-run.js';
import type { LocalTransaction } from '../database/port.js';
import { Handler } from './handler.js';
import type { StoredResult } from '../values/results.js';
import { type ScopeFailure, type Scope, timeoutError } from '../scopes/scope.js';
import { requestIn } from '../scopes/unlogged-begin.js';
import type { Service, Storage } from '../service.js';
import { branchAttributes, currentTraceparent, traced } from '../tracing.js';
import { decodeRecord, encodeRecord, type Tried } from './try-record.js';
import { nameAt } from '../../model/versioned-names.js';

/** The barrier dates its rows to the second. */
const ROW_AGE_ERROR_MS = 1_000;

/** A call's arguments, fixed at the moment of the call. */
export interface Arguments {
  readonly payload: Uint8Array;
  readonly digest: string;
}

export function encodeArguments<Tx>({ codec, payloads }: Service<Tx>, action: Action<Tx>, args: unknown[]): Arguments {
  const what = `the arguments of ${action.name}`;
  return { payload: payloads.encode(args, what), digest: codec.digest(args, what) };
}

/** One call of an action inside a scope: it logs the branch, and then runs the try behind the barrier. */
export class Try<Tx> {
  readonly #service: Service<Tx>;
  readonly #storage: Storage<Tx>;
  readonly #action: Action<Tx>;
  readonly #scope: Scope;
  /** The try from whose body this one was called. */
  readonly #caller: Handler<Tx> | undefined;
  readonly #what: string;
  readonly #branch: BranchRef;
  readonly #barrierRun: BarrierRun<Tx>;
  #arguments: Arguments = { payload: PLAIN_RECORD, digest: '' };
  /** When it last asked for its branch to be logged. */
  #askedMs = 0;
  #handler: Handler<Tx> | undefined;
  /** What went wrong first in the latest run of the body. */
  #innerFailure: ScopeFailure | undefined;

  constructor(service: Service<Tx>, storage: Storage<Tx>, action: Action<Tx>, scope: Scope) {
    this.#service = service;
    this.#storage = storage;
    this.#action = action;
    this.#scope = scope;
    this.#caller = service.context.frame.handler;
    this.#what = `The try of ${action.name}`;
    const position = scope.begin(this.#what);
    const { transactionId } = scope.membership;
    this.#branch = { logId: service.link.logId, transactionId, position, reserves: true };
    this.#barrierRun = new BarrierRun(service, storage, this.#terms());
  }

  /** @param encode is called at once, and poisons the scope if it throws, like any other failure here */
  run(encode: () => Arguments): Promise<unknown> {
    const attributes = branchAttributes(this.#branch.transactionId, this.#branch.position);
    return traced({ name: `try ${this.#action.name}`, attributes }, () => this.#run(encode));
  }

  async #run(encode: () => Arguments): Promise<unknown> {
    const { position } = this.#branch;
    try {
      if (this.#action.options.external) this.#noteExternal();
      this.#arguments = encode();
      const mayRun = await this.#register();
      const run = (): Promise<Tried> =>
        mayRun && this.#action.options.external ? this.#runExternal() : this.#runLocal(mayRun);
      const { hooks, name: service } = this.#service;
      const { transactionId } = this.#branch;
      const { result, used } = await hooks.aroundTry({ service, action: this.#action.name, transactionId }, run);
      this.#scope.succeed(position, 'tries', used);
      return result;
    } catch (error) {
      const inner = this.#innerFailure?.position === undefined ? { error, position } : this.#innerFailure;
      this.#scope.fail({ action: this.#action.name, ...inner }, position);
      throw error;
    }
  }

  /** Says whether the body may run. After the commit check, a redelivery may only read the first one's result. */
  async #register(): Promise<boolean> {
    const { payloads, name: service, environment } = this.#service;
    const { transactionId, position } = this.#branch;
    this.#askedMs = environment.clock.monotonicMs();
    const request = {
      op: 'register',
      transactionId,
      position,
      service,
      action: nameAt(this.#action.name, this.#action.options.version),
      database: this.#storage.identity,
      payload: this.#arguments.payload,
      traceparent: currentTraceparent(),
      takesValue: true,
      keyNames: payloads.keyNames,
      delivery: this.#scope.membership.delivery,
    } as const;
    const { status, remainingMs } = await payloads.withDigest(this.#arguments.digest, (digest) =>
      requestIn(this.#service, this.#scope.membership, { ...request, digest }),
    );
    if (status !== 'trying') return false;
    this.#scope.membership.deadlineMs = environment.clock.monotonicMs() + remainingMs;
    return true;
  }

  #runLocal(mayRun: boolean): Promise<Tried> {
    const work = async (local: LocalTransaction<Tx>): Promise<Tried> => {
      this.#scope.refuseIfOver(this.#what);
      if (!mayRun) return this.#firstResult(await this.#storage.barrier.findTry(local, this.#branch));
      const outcome = await this.#barrierRun.runLocal(local, async () => {
        const stored = this.#store(await this.#runBody(local));
        if (local.observed?.rolledBackToSavepoint) await this.#checkGuests(local);
        return stored;
      });
      return outcome.kind === 'ran' ? outcome.stored.result : this.#firstResult(outcome);
    };
    const shared = this.#caller?.setting.local;
    if (this.#caller && shared) return this.#caller.inTurn(this.#branch, () => work(shared));
    return mayRun ? this.#barrierRun.beforeDeadline(work) : this.#barrierRun.recording(work);
  }

  /** A nested try that was undone would still be counted on, and its confirm could never run. */
  async #checkGuests(local: LocalTransaction<Tx>): Promise<void> {
    for (const guest of this.#handler?.guests ?? []) {
      if (await this.#storage.barrier.findTry(local, guest)) continue;
      const message = `${this.#what} rolled back to a savepoint, and so undid an action that it had called. Call actions outside nested transactions that may fail, or use tercet.attempt() outside the try.`;
      throw new TercetError('INVALID_ARGUMENT', message, this.#scope.membership);
    }
  }

  async #runExternal(): Promise<Tried> {
    const run = this.#barrierRun;
    this.#scope.refuseIfOver(this.#what);
    const entry = await run.beginExternal();
    if (entry.kind !== 'begun') return this.#firstResult(entry);

    let record: Uint8Array;
    try {
      if (run.isOverdue()) throw run.overdue();
      record = this.#store(await this.#runBody(undefined)).bytes;
    } catch (error) {
      await run.giveUpExternal();
      throw error;
    }
    const { environment, timings } = this.#service;
    if (run.isOverdue(timings.externalGraceMs)) {
      const fields = { ...this.#branch, action: this.#action.name, idempotencyKey: this.#handler?.info.idempotencyKey };
      environment.logger.error(
        fields,
        'an external try succeeded so late that its cancel may have run first: check its effect',
      );
    }
    const ended = await run.endExternal(record);
    if (run.isOverdue()) throw run.overdue();
    return this.#firstResult(ended);
  }

  async #runBody(local: LocalTransaction<Tx> | undefined): Promise<Tried> {
    const { context, payloads, environment, timings, hooks } = this.#service;
    // After so long a stall, the row of a cancel that came first may have been purged. The log still knows.
    const stalledMs = environment.clock.monotonicMs() - this.#askedMs;
    if (stalledMs >= timings.retentionMs - ROW_AGE_ERROR_MS && !(await this.#register()))
      return this.#firstResult(undefined);
    const scope = this.#scope.child(this.#branch.position);
    const host = local && this.#caller?.setting.local ? this.#caller : undefined;
    const setting = {
      branch: this.#branch,
      phase: 'try' as const,
      local,
      deadlineMs: scope.membership.deadlineMs,
      host,
    };
    const handler = (this.#handler = new Handler(setting, environment.clock));
    const args = payloads.decode(this.#arguments.payload) as unknown[];
    const body = (): unknown =>
      context.strays.watch(this.#what, local, () => this.#action.handlers.try(local?.tx as Tx, ...args));
    const ending = await scope.run(() => context.run({ scope, handler }, () => hooks.aroundHandler(setting, body)));
    handler.end();
    this.#innerFailure = ending.kind === 'well' ? undefined : ending.failure;
    if (ending.kind === 'well') return { result: ending.value, used: ending.used };
    throw ending.error;
  }

  #store(tried: Tried): StoredResult<Tried> {
    const { results, codec } = this.#service;
    return results.store(tried, (plain) => encodeRecord(codec, plain, this.#action.name));
  }

  #firstResult(entry: TryEntry | undefined): Tried {
    const { transactionId } = this.#branch;
    if (entry?.kind === 'repeated') return decodeRecord(this.#service.codec, entry.record);
    if (entry?.kind === 'cancelledFirst') {
      const message = 'the try arrived after its cancel, and was refused.';
      throw cancelledError(transactionId, {
        kind: 'error',
        service: this.#service.name,
        action: this.#action.name,
        message,
      });
    }
    const message = `${this.#what} is a redelivery whose first result is no longer kept, and it will not run again.`;
    throw new TercetError('TRANSACTION_CLOSED', message, { transactionId });
  }

  #noteExternal(): void {
    if (this.#caller?.setting.local && this.#storage.runner.triesMax < 2) {
      const message = `${this.#action.name} is external and needs a connection of its own, but the try that called it holds the only one that tries may use. Call the two side by side under tercet.transaction().`;
      throw new TercetError('INVALID_ARGUMENT', message, this.#scope.membership);
    }
    this.#caller?.noteCallOut();
  }

  #terms(): RunTerms {
    const { environment, timings } = this.#service;
    const { name: action, options } = this.#action;
    return {
      branch: this.#branch,
      queue: { kind: options.root && !options.external ? 'rootTry' : 'try', name: action },
      what: this.#what,
      deadlineMs: () => this.#scope.membership.deadlineMs,
      recordingMs: timings.timeoutMs,
      overdue: () => timeoutError(this.#scope.membership, this.#what, action),
      mayRerun: () => options.external === true || !this.#handler?.calledOut,
      endNotRecorded: (error) =>
        environment.logger.warn(
          { transactionId: this.#branch.transactionId, action, error },
          "a try's end was not recorded, so its cancel waits for the deadline",
        ),
    };
  }
}
