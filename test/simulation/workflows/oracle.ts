// Judges workflows by what their functions heard, what their handlers committed, and what the log says of their ends.
import { isDeepStrictEqual } from 'node:util';
import type { Transaction } from '../../../packages/model/transaction/model.js';
import type { AnyEffect, DatabaseWatcher } from '../database.js';
import type { LogWatcher } from '../log.js';
import type { Invariant, World } from '../world.js';
import type { FlowLogged, FlowPhase } from './coverage.js';
import type { Heard } from './interpreter.js';
import { type Node, nodesOf, type Program } from './program.js';
import { TickOracle } from './ticks.js';

/** A coordinator reads the log's clock over a connection that may be slow. */
const CLOCK_ERROR_MS = 8_000;

export interface FlowEffect {
  readonly phase: FlowPhase;
  readonly runId: string;
  readonly label: string;
  /** What a step or a try returns, and so what its compensation, confirm or cancel is about. */
  readonly token: string;
}

/** What has happened under one label of one run. */
class Call {
  /** When it was first asked for. */
  askedMs: number | undefined;
  heard: Heard | undefined;
  throws = 0;
  readonly effects = new Map<FlowPhase, string[]>();
  /** The values that were sent by those who may, and the first that one of them was told had been accepted. */
  readonly signals: string[] = [];
  accepted: string | undefined;

  constructor(readonly node: Node) {}

  tokens(phase: FlowPhase): string[] {
    return this.effects.get(phase) ?? [];
  }

  get isExternal(): boolean {
    return this.node.kind === 'step' && this.node.handler === 'external';
  }

  /** Whether it has an effect that a cancel must still undo. */
  get stands(): boolean {
    const [done, undone] =
      this.node.kind === 'step'
        ? (['flow step', 'flow compensation'] as const)
        : (['flow confirm', 'flow undo'] as const);
    return this.tokens(done).length > 0 && this.tokens(undone).length === 0;
  }
}

export class RunRecord {
  readonly calls: Map<string, Call>;
  story: string[] | undefined;
  cancelAsked = false;

  constructor(
    readonly program: Program,
    public logged: Transaction,
  ) {
    this.calls = new Map([...nodesOf(program.body, program.name)].map(([label, node]) => [label, new Call(node)]));
  }
}

export class FlowOracle implements LogWatcher, DatabaseWatcher {
  readonly sagas = this;
  readonly ticks: TickOracle;
  onStart: (run: RunRecord) => void = () => {};
  readonly #world: World;
  readonly #programs: readonly Program[];
  readonly #runs = new Map<string, RunRecord>();
  readonly #unfinished = new Map<string, string>();
  readonly #askedFirstMs = new Map<string, number>();
  readonly #committedStarts = new Set<string>();

  constructor(world: World, programs: readonly Program[]) {
    this.#world = world;
    this.#programs = programs;
    this.ticks = new TickOracle(world);
  }

  call(runId: string, label: string): Call {
    return this.#runs.get(runId)!.calls.get(label)!;
  }

  newOutcomes(id: string, state: string): FlowLogged[] {
    const before = this.#runs.get(id)?.logged;
    const { saga, branches, work } = JSON.parse(state) as Transaction;
    if (!before) return [];
    const found = (saga?.flow?.events ?? []).slice(before.saga?.flow?.events.length).map((event): FlowLogged => {
      const { step, failure } = branches[Math.abs(event)]!;
      if (event > 0) return 'flow call';
      return failure ? 'flow failure' : step?.signal || step?.role ? 'flow wait' : 'flow result';
    });
    const undone = (items: Transaction['work']): number =>
      items.filter(({ phase, done }) => phase === 'cancel' && done).length;
    if (undone(work) > undone(before.work)) found.push('flow undoing');
    if (branches[0]?.result !== before.branches[0]?.result) found.push('flow end');
    return [...new Set(found)];
  }

  logged(_who: string, version: number, state: string): void {
    const logged = JSON.parse(state) as Transaction;
    const { id, status, saga, finishedMs } = logged;
    if (finishedMs === undefined) this.#unfinished.set(id, `${id} is ${status}`);
    else this.#unfinished.delete(id);
    if (saga?.name === 'tick') return this.ticks.logged(version, logged);
    const program = this.#programs.find(({ name }) => name === saga?.name);
    if (!program) return;
    const run = this.#runs.get(id) ?? this.#started(program, logged);
    const before = run.logged;
    run.logged = logged;
    if (before.status.startsWith('confirm') ? !status.startsWith('confirm') : before.reason && !logged.reason)
      this.#violate('1 one decision', `${id} went from ${before.status} to ${status}`);
    const complaint = logged.work.find(({ lastError = '' }) =>
      /has changed|awaits something|It (returned|neither)/.test(lastError),
    );
    if (complaint) this.#violate('26 a replay is faithful', `${id}: ${complaint.lastError}`);
    if (finishedMs !== undefined && before.finishedMs === undefined) this.#finished(run);
  }

  logKeepsOnly(): void {
    this.#violate(undefined, 'the log was purged in a run with workflows');
  }

  asked(runId: string, label: string): void {
    // A first turn rides along with the start, before the log has the run.
    if (this.#runs.has(runId)) this.call(runId, label).askedMs ??= this.#world.scheduler.nowMs;
    else this.#askedFirstMs.set(label, this.#askedFirstMs.get(label) ?? this.#world.scheduler.nowMs);
  }

  heard(runId: string, label: string, heard: Heard): void {
    const call = this.call(runId, label);
    const { node } = call;
    if (call.heard) {
      if (!isDeepStrictEqual(call.heard, heard))
        this.#violate('26 a replay is faithful', `${label} of ${runId} ended in two ways`);
      return;
    }
    call.heard = heard;
    const value = 'value' in heard ? (heard.value as string | undefined) : undefined;
    const misled = (how: string): void => this.#violate('7 the caller is never misled', `${label} of ${runId} ${how}`);
    const waitedMs = this.#world.scheduler.nowMs - call.askedMs! + (this.#world.calm ? 5 : CLOCK_ERROR_MS);
    if (node.kind === 'sleep') {
      this.#world.saw('workflow slept');
      if (waitedMs < node.ms) this.#violate('19 never early', `${label} of ${runId} woke early`);
    } else if (node.kind === 'signal') {
      this.#world.saw(value === undefined ? 'workflow gave up on a signal' : 'workflow took a signal');
      if (value === undefined ? waitedMs < node.timeoutMs : !call.signals.includes(value))
        misled(`gave the signal ${value}`);
      if (call.accepted !== undefined && call.accepted !== value)
        misled(`gave ${value}, and ${call.accepted} was accepted`);
    } else if (node.kind !== 'record') {
      const isReleased = node.kind === 'transaction' && node.ending === 'release';
      const tokens = call.tokens(node.kind === 'step' ? 'flow step' : isReleased ? 'flow cancel' : 'flow confirm');
      if ('error' in heard ? tokens.length > 0 && !call.isExternal && !isReleased : !tokens.includes(value!))
        misled(`gave ${JSON.stringify(heard)} after [${tokens.join()}]`);
      if (node.kind === 'transaction' && value)
        this.#world.saw(isReleased ? 'workflow released a hold' : 'workflow confirmed a transaction');
    }
  }

  signalAccepted(runId: string, label: string, value: string): void {
    const call = this.call(runId, label);
    if (call.askedMs === undefined) this.#world.saw('workflow took an early signal');
    const standing = call.heard && 'value' in call.heard ? call.heard.value : (call.accepted ?? value);
    if (standing !== value)
      this.#violate('23 one value', `${label} of ${runId} accepted ${value}, and ${String(standing)} stands`);
    call.accepted = value;
  }

  returned(runId: string, story: string[]): void {
    const run = this.#runs.get(runId)!;
    if (!isDeepStrictEqual((run.story ??= story), story))
      this.#violate('26 a replay is faithful', `${runId} returned two results`);
  }

  toldResult(program: Program, story: unknown): void {
    const run = [...this.#runs.values()].find((each) => each.program === program);
    this.#world.saw('workflow caller told the result');
    if (!isDeepStrictEqual(run?.story, story) || run?.logged.reason)
      this.#violate('7 the caller is never misled', `${program.name} was given a wrong result`);
  }

  committed(_who: string, effects: readonly AnyEffect[]): void {
    for (const effect of effects as readonly FlowEffect[]) {
      if (effect.phase === 'flow start') this.#committedStarts.add(effect.label);
      else this.#tookEffect(effect);
    }
  }

  unfinished(): string | undefined {
    const waiting = [...this.#committedStarts].find(
      (name) => ![...this.#runs.values()].some(({ program }) => program.name === name),
    );
    if (waiting) return `the committed start of ${waiting} is not in the log`;
    return this.#unfinished.values().next().value ?? this.ticks.unfinished();
  }

  #started(program: Program, logged: Transaction): RunRecord {
    const { name, manner } = program;
    if ([...this.#runs.values()].some((run) => run.program === program))
      this.#violate('8 a key runs once', `${name} started twice`);
    if (manner !== 'call' && !this.#committedStarts.has(name))
      this.#violate('27 started if and only if committed', `${name} started with no commit`);
    const run = new RunRecord(program, logged);
    for (const [label, call] of run.calls) call.askedMs = this.#askedFirstMs.get(label);
    this.#runs.set(logged.id, run);
    this.onStart(run);
    return run;
  }

  #tookEffect({ phase, runId, label, token }: FlowEffect): void {
    const run = this.#runs.get(runId)!;
    const call = this.call(runId, label);
    const name = `the ${phase} at ${label} of ${runId}`;
    const tokens = call.tokens(phase);
    const isOnceOnly = !call.isExternal && phase !== 'flow try' && phase !== 'flow cancel';
    if (isOnceOnly && tokens.length > 0) this.#violate('5 exactly one effect', `${name} took effect twice`);
    if (phase === 'flow compensation' || phase === 'flow undo') this.#checkUndoing(run, label, token, name);
    else if (isOnceOnly && (run.logged.finishedMs !== undefined || (call.heard && 'error' in call.heard)))
      this.#violate('14 all done or all undone', `${name} took effect after it was given up`);
    call.effects.set(phase, [...tokens, token]);
  }

  #checkUndoing(run: RunRecord, label: string, token: string, name: string): void {
    const call = run.calls.get(label)!;
    const inReverse = (problem: string): void => this.#violate('12 compensations run in reverse', `${name} ${problem}`);
    if (!run.logged.reason)
      this.#violate('1 one decision', `${name} took effect while the run is ${run.logged.status}`);
    if (call.node.kind === 'transaction') this.#world.saw('workflow undid a transaction');
    if (call.isExternal && call.heard && 'error' in call.heard)
      this.#world.saw('workflow compensated a step whose error it caught');
    if (!call.isExternal && !call.stands) inReverse('undid what never was');
    if (!call.isExternal && call.node.kind === 'step' && !call.tokens('flow step').includes(token))
      inReverse("was not given its step's result");
    // A transaction has the place of the step that undoes it.
    const inputs = run.logged.branches.map(({ payload }) => Buffer.from(payload, 'base64').toString());
    const placeOf = (each: string): number => inputs.findIndex((input) => input.includes(`"label":"${each}"`));
    const later = [...run.calls].find(
      ([other, each]) => each.stands && !each.isExternal && placeOf(other) > placeOf(label),
    );
    if (later) inReverse(`took effect while ${later[0]} stands`);
  }

  #finished(run: RunRecord): void {
    const { id, reason, branches } = run.logged;
    const calls = [...run.calls];
    const failed = calls.some(([, { heard }]) => heard && 'error' in heard);
    if (branches.length > 20) this.#world.saw('workflow long enough to be kept in memory');
    if (run.logged.saga?.flow?.events.some((event, place, all) => event > 0 && all[place - 1]! > 0))
      this.#world.saw('workflow ran steps side by side');
    if (!reason) {
      this.#world.saw('workflow confirmed');
      if (failed) this.#world.saw('workflow went on after a caught error');
      if (branches.some(({ step }) => step?.pointOfNoReturn)) this.#world.saw('workflow passed its point of no return');
      if (this.#world.calm && run.program.benign) this.#world.saw('calm workflow had to succeed');
      if (!run.story) this.#violate('14 all done or all undone', `${id} was confirmed before its function returned`);
      return;
    }
    const outcomes = {
      error: 'workflow cancelled by a throw',
      timeout: 'workflow timed out',
      operator: 'workflow cancelled on request',
    } as const;
    this.#world.saw(outcomes[reason.kind]);
    const hasCause = {
      error: !this.#world.calm || !run.program.benign,
      timeout: run.program.timeoutMs !== undefined,
      operator: run.cancelAsked,
    };
    if (!hasCause[reason.kind]) this.#violate('15 no cancel without a cause', `${id} was cancelled: ${reason.message}`);
    for (const [label, call] of calls) {
      const { node } = call;
      const isNoReturn =
        node.kind === 'step' ? node.pointOfNoReturn : node.kind === 'transaction' && node.ending === 'pointOfNoReturn';
      const hasPassed =
        isNoReturn && !call.isExternal && call.tokens('flow step').length + call.tokens('flow confirm').length > 0;
      if (hasPassed) this.#violate('13 no return', `${id} was cancelled after ${label}`);
      else if (call.stands) this.#violate('14 all done or all undone', `${id} is cancelled, and ${label} stands`);
    }
  }

  #violate(invariant: Invariant | undefined, message: string): void {
    this.#world.violate(invariant, message);
  }
}
