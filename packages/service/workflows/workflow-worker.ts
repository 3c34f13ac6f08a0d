import { RIDING_TURN_MAX_BYTES, WORKFLOW_CALLS_MAX, WORKFLOW_REPLAYED_EVENTS } from '../../model/limits.js';
import { bulkOfTurn, type History, type Turn, type Work } from '../../model/rpc/index.js';
import { callAt, HOLD_HANDLER } from '../../model/transaction/workflow.js';
import { versionIn } from '../../model/versioned-names.js';
import { upgraded } from '../actions/versions.js';
import { PutBack } from '../database/local-runner.js';
import { type Implementation, NO_COMPENSATION, type Steps } from '../sagas/steps.js';
import { decodeValue } from '../sagas/values.js';
import type { Service, Storage } from '../service.js';
import type { Execution } from '../worker/executor.js';
import { FlowCalls } from './flow.js';
import { runHoldStep } from './hold-steps.js';
import { Replay } from './replay.js';

/** What a function holds is not known, so its events stand for that. This is a few runs of the greatest length. */
const KEPT_EVENTS_MAX = 5 * WORKFLOW_CALLS_MAX;
/** A run that has had no turn for this long is probably in a long wait. */
const KEPT_MS = 30_000;

/** Lets the calls of `flow.transaction` be queued and answered like any step. Its handlers are never called. */
export const HOLD_STEPS: Implementation<unknown> = {
  name: 'flow.transaction',
  handlerNames: [HOLD_HANDLER],
  renamed: new Map(),
  handlers: { try() {}, cancel: NO_COMPENSATION },
  options: { external: true },
};

/** Gives workflows' functions their turns. It keeps those of long runs between turns, which only saves a replay. */
export class WorkflowWorker<Tx> {
  readonly #service: Service<Tx>;
  readonly #storage: Storage<Tx>;
  readonly #steps: Steps<Tx>;
  /** By run, the least lately used first. One that is in use is not here. */
  readonly #kept = new Map<string, { readonly replay: Replay<Tx>; readonly cancelTimer: () => void }>();
  #keptEvents = 0;

  constructor(service: Service<Tx>, storage: Storage<Tx>, steps: Steps<Tx>) {
    this.#service = service;
    this.#storage = storage;
    this.#steps = steps;
  }

  async execute(work: Work): Promise<Execution> {
    const { transactionId, history, position } = work;
    if (!history) return runHoldStep(this.#service, work, () => this.#findBody(transactionId, position));
    const replay = await this.#catchUp(transactionId, history);
    const turn = replay.turn();
    if (!turn.result && !turn.thrown) this.#keep(replay);
    return { kind: 'done', turn };
  }

  /** What the function would do after a whole history, or undefined if this instance lacks it. It has no effect. */
  async replayOnly(transactionId: string, history: History): Promise<Turn | undefined> {
    if (!this.#steps.find(history.handler)?.workflow) return undefined;
    return (await this.#tell(await this.#begin(transactionId, history), history)).turn();
  }

  /** A turn to send unasked. Whatever goes wrong with it goes wrong again when the coordinator asks, and is told then. */
  async ridingTurn(transactionId: string, history: History): Promise<Turn | undefined> {
    const turn = await this.replayOnly(transactionId, history).catch(() => undefined);
    return bulkOfTurn(turn) <= RIDING_TURN_MAX_BYTES ? turn : undefined;
  }

  /** Adds the turn that follows a step's success, if its work came with what that takes. */
  async withNextTurn(
    { transactionId, position, historyBefore: before }: Work,
    execution: Execution,
  ): Promise<Execution> {
    if (!before || execution.kind !== 'done') return execution;
    const ended = { call: callAt(position), result: execution.result ?? new Uint8Array(0) };
    const history = { ...before, events: [...before.events, { ended }], total: before.total + 1 };
    return { ...execution, turn: await this.ridingTurn(transactionId, history) };
  }

  forgetAll(): void {
    for (const id of this.#kept.keys()) this.#take(id);
  }

  async #findBody(transactionId: string, position: string): Promise<() => unknown> {
    const replay = await this.#catchUp(transactionId);
    const call = callAt(position);
    const body = replay.bodyOf(call);
    this.#keep(replay);
    if (!body) throw new PutBack('A transaction whose call has ended');
    return async () => {
      const resume = this.#service.context.keep();
      // Its key is held by now. Whatever gives the call up after this look therefore finds the hold, and releases it.
      const { running = [] } = await this.#read(transactionId, Number.MAX_SAFE_INTEGER);
      if (!running.includes(call)) throw new PutBack('A transaction whose call has been given up');
      return resume(body);
    };
  }

  /** A kept replay may have made calls that another instance's turn beat to the log, so only a fresh one is believed to differ. */
  async #catchUp(transactionId: string, given?: History): Promise<Replay<Tx>> {
    const kept = this.#take(transactionId);
    if (kept && kept.seen <= (given?.total ?? Infinity)) {
      const caughtUp = await this.#tell(kept, given).catch(() => undefined);
      if (caughtUp) return caughtUp;
    }
    const first = given?.from === 0 ? given : await this.#read(transactionId, 0);
    return this.#tell(await this.#begin(transactionId, first), first);
  }

  async #begin(transactionId: string, { handler, calls, input = new Uint8Array(0) }: History): Promise<Replay<Tx>> {
    const implementation = this.#steps.find(handler);
    // A transaction's call can come to any instance, also one that lacks this version of its workflow.
    if (!implementation?.workflow) throw new PutBack(`A call of ${handler}, which this instance lacks,`);
    const { name, workflow, options } = implementation;
    const stored = decodeValue(this.#service.payloads, input);
    const value = options.upgrade ? upgraded(implementation, handler, stored) : stored;
    const replay = new Replay(this.#service, name, transactionId);
    replay.logged = calls;
    const flow = new FlowCalls(this.#service, this.#storage, this.#steps, replay).asFlow(versionIn(handler));
    await replay.begin(() => workflow(flow, value));
    return replay;
  }

  async #tell(replay: Replay<Tx>, given: History | undefined): Promise<Replay<Tx>> {
    let page = given && given.from <= replay.seen ? given : await this.#read(replay.transactionId, replay.seen);
    for (;;) {
      replay.logged = page.calls;
      for (const event of page.events.slice(replay.seen - page.from)) await replay.hear(event);
      if (replay.seen >= page.total) return replay;
      page = await this.#read(replay.transactionId, replay.seen);
    }
  }

  async #read(transactionId: string, from: number): Promise<History> {
    const { link, name: service } = this.#service;
    return (await link.request({ op: 'history', transactionId, service, from })).history;
  }

  #keep(replay: Replay<Tx>): void {
    const { transactionId, seen } = replay;
    if (seen + replay.made <= WORKFLOW_REPLAYED_EVENTS) return;
    this.#take(transactionId);
    const cancelTimer = this.#service.environment.clock.after(KEPT_MS, () => this.#take(transactionId));
    this.#kept.set(transactionId, { replay, cancelTimer });
    this.#keptEvents += seen;
    for (const oldest of this.#kept.keys()) {
      if (this.#keptEvents <= KEPT_EVENTS_MAX) break;
      this.#take(oldest);
    }
  }

  #take(transactionId: string): Replay<Tx> | undefined {
    const kept = this.#kept.get(transactionId);
    if (!kept) return undefined;
    kept.cancelTimer();
    this.#kept.delete(transactionId);
    this.#keptEvents -= kept.replay.seen;
    return kept.replay;
  }
}
