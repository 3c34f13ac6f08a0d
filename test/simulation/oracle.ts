// Judges a run by what became durable and what the application saw. It shares no code with the product.
import { HoldOracle } from './holds.js';
import { EXTERNAL_GRACE_MS, RETRY_MAX } from './limits.js';
import type { Request } from './plan.js';
import { type LoggedWork, Poison } from './poison.js';
import type { Repairer } from './repairer.js';
import { SagaOracle } from './sagas/oracle.js';
import type { LoggedSaga, StepEffect } from './sagas/record.js';
import { EPOCH_MS } from './scheduler.js';
import type { World } from './world.js';

/** The positions that a scope used, as the application counted them. */
export interface Used {
  readonly tries: string[];
  readonly calls: string[];
}

/** One run of a handler. */
export interface Effect {
  readonly phase: 'try' | 'confirm' | 'cancel';
  readonly transactionId: string;
  readonly position: string;
  readonly database: string;
  readonly external: boolean;
  /** Stands for the action and its arguments. */
  readonly signature: string;
  /** What a try returns, different on every run; in phase two, what the handler was told that it returned. */
  readonly result: number | undefined;
  /** Set once a try's body has ended well. */
  used?: Used;
}

/** The parts of a log record that the guarantees speak of. */
interface Logged {
  readonly id: string;
  readonly status: string;
  readonly deadlineMs: number;
  readonly holdUntilMs?: number;
  readonly reason?: { readonly kind: string; readonly message: string };
  readonly branches: readonly { readonly position: string; readonly database: string }[];
  readonly attempts?: Readonly<Record<string, string>>;
  readonly reports?: object;
  readonly work: readonly { readonly branch: number; done?: true; failures?: number; stuck?: true }[];
}

interface Branch {
  readonly position: string;
  readonly database: string;
  /** Several only for an external action. */
  readonly tries: Effect[];
  confirmed: boolean;
  cancelled: boolean;
  /** The log has it as done. */
  finished: boolean;
  /** Names the change that gave it up. The branches that one change gives up are cancelled in reverse. */
  givenUpBy?: string;
  /** An external try has acted since the last cancel started. */
  exposed: boolean;
  /** A cancel started after the deadline and the grace period, so later effects are outside the guarantee. */
  pastGrace: boolean;
}

/** What the application has seen of a run. With no key, that can begin before the log has it. */
interface Run {
  /** What each delivery that ended well used, by the position of its call. The root's position is ''. */
  readonly scopes: Map<string, Used[]>;
  request?: Request;
  /** When its body started, by the log's clock. */
  startedMs?: number;
  /** Its caller was told that it failed. */
  refused?: boolean;
}

interface Transaction extends Run {
  logged: Logged;
  /** In order of registration. */
  readonly branches: Map<string, Branch>;
  /** The joins that succeeded while the body ran. Its caller may be counting on the answer of any. */
  readonly answers: { readonly call: string; readonly used: Used }[];
  purged?: boolean;
}

const NEXT_STATUSES: Readonly<Record<string, readonly string[]>> = {
  trying: ['trying', 'prepared', 'confirming', 'confirmed', 'cancelling', 'cancelled'],
  prepared: ['prepared', 'confirming', 'confirmed', 'cancelling', 'cancelled'],
  confirming: ['confirming', 'confirmed'],
  cancelling: ['cancelling', 'cancelled'],
};

/** A process's clock may run a little fast. */
const CLOCK_ERROR_MS = 20;

const confirms = ({ status }: Logged): boolean => status.startsWith('confirm');
const cancels = ({ status }: Logged): boolean => status.startsWith('cancel');
const isFinished = ({ status }: Logged): boolean => status === 'confirmed' || status === 'cancelled';

export class Oracle {
  readonly sagas: SagaOracle;
  readonly poison: Poison;
  readonly holds: HoldOracle;
  repairer: Repairer | undefined;
  readonly #world: World;
  readonly #transactions = new Map<string, Transaction>();
  readonly #unlogged = new Map<string, Run>();

  constructor(world: World) {
    this.#world = world;
    this.holds = new HoldOracle(world);
    this.sagas = new SagaOracle(world, this.holds);
    this.poison = new Poison(world);
  }

  unfinished(): string | undefined {
    for (const { logged } of this.#transactions.values())
      if (!isFinished(logged)) return `${logged.id} is ${logged.status}`;
    return this.sagas.unfinished();
  }

  logged(who: string, version: number, state: string): void {
    const world = this.#world;
    const logged = JSON.parse(state) as (Logged | LoggedSaga) & LoggedWork;
    this.holds.logged(logged);
    this.poison.logged(logged);
    if ('saga' in logged) return this.sagas.logged(who, version, logged);
    this.repairer?.logged(logged);
    const { id, status } = logged;
    world.trace?.(who, `LOG ${id} v${version} ${describe(logged)}`);
    let transaction = this.#transactions.get(id);
    const before = transaction?.logged;
    if (!transaction) this.#transactions.set(id, (transaction = this.#firstLogged(logged)));
    transaction.logged = logged;
    if (before) this.#checkSuccession(before, logged);

    for (const { position, database } of logged.branches) {
      let branch = transaction.branches.get(position);
      if (!branch) transaction.branches.set(position, (branch = newBranch(position, database)));
      if (branch.givenUpBy !== undefined) continue;
      const attempt = abandonedAround(logged, position);
      if (attempt !== undefined || cancels(logged)) branch.givenUpBy = `${version} ${attempt}`;
    }
    if (transaction.branches.size !== logged.branches.length)
      world.violate('6 a redelivery is not a second call', `${id} has lost a branch, or has one twice`);
    if (status !== before?.status) this.#statusChanged(transaction, before);

    for (const { branch, done, failures = 0, stuck } of logged.work) {
      if (done) this.#checkFinished(transaction, transaction.branches.get(logged.branches[branch]?.position ?? ''));
      else if (failures >= RETRY_MAX && !stuck)
        world.violate('9 nothing unfinished is dropped', `${id} has failed ${failures} times and is not flagged`);
    }
    if (logged.work.some(({ stuck }) => stuck) && !before?.work.some(({ stuck }) => stuck)) world.saw('flagged stuck');
    if (isFinished(logged))
      for (const branch of transaction.branches.values()) this.#checkFinished(transaction, branch);
  }

  logKeepsOnly(kept: readonly { transactionId: string }[]): void {
    this.sagas.logKeepsOnly(kept);
    for (const [id, transaction] of this.#transactions) {
      if (transaction.purged || kept.some(({ transactionId }) => transactionId === id)) continue;
      transaction.purged = true;
      this.#world.saw('purged from the log');
      if (!isFinished(transaction.logged)) this.#world.violate('9 nothing unfinished is dropped', `${id} was purged`);
    }
  }

  bodyStarted(transactionId: string, request: Request): void {
    const transaction = this.#transactions.get(transactionId);
    if (!transaction) {
      if (request.key !== undefined) this.#world.violate('8 a key runs once', `${request.key} runs and is not logged`);
      const startedMs = EPOCH_MS + this.#world.scheduler.nowMs;
      return void this.#unlogged.set(transactionId, { scopes: new Map(), request, startedMs });
    }
    for (const { request: earlier, logged, purged } of this.#transactions.values()) {
      if (request.key === undefined || earlier?.key !== request.key || purged) continue;
      // A run whose start was slow to be heard of may be over already, and its key passed on.
      if (transaction.logged.status === 'cancelled' || transaction.purged) continue;
      if (logged.status !== 'cancelled')
        this.#world.violate('8 a key runs once', `${request.key} runs again while ${logged.id} is ${logged.status}`);
      else if (!request.retryCancelled)
        this.#world.violate('8 a key runs once', `${request.key} runs again without retryCancelled`);
      else this.#world.saw('key run afresh after a cancel');
    }
    transaction.request = request;
  }

  scopeEndedWell(transactionId: string, position: string, used: Used): void {
    const scopes = (this.#transactions.get(transactionId) ?? this.#unlogged.get(transactionId))?.scopes;
    scopes?.set(position, [...(scopes.get(position) ?? []), used]);
  }

  joinReturned(transactionId: string, call: string, used: Used): void {
    const transaction = this.#transactions.get(transactionId);
    if (transaction && !transaction.scopes.has('')) transaction.answers.push({ call, used });
  }

  callSent(transactionId: string): void {
    if (!this.#transactions.has(transactionId))
      this.#world.violate('2 log first', `${transactionId} called another service, whose coordinator may not know it`);
  }

  tryStarted({ transactionId, position }: Effect): void {
    if (!this.#transactions.get(transactionId)?.branches.has(position))
      this.#world.violate('2 log first', `the try at ${position} of ${transactionId} started before it was logged`);
  }

  /** A local transaction has committed, or an external handler has acted. */
  committed(who: string, effects: readonly (Effect | StepEffect)[]): void {
    if (effects.length > 1 && effects[0]?.phase === 'confirm') this.#world.saw('confirms grouped');
    for (const effect of effects) {
      if ('step' in effect) {
        this.sagas.committed(who, effect);
        continue;
      }
      this.repairer?.committed(effect);
      const { phase, transactionId, position } = effect;
      this.#world.trace?.(who, `EFFECT ${phase} ${transactionId} ${position}${effect.external ? ' (external)' : ''}`);
      const transaction = this.#transactions.get(transactionId);
      const branch = transaction?.branches.get(position);
      if (!transaction || !branch) this.#world.violate('2 log first', `${nameOf(effect)} has no branch in the log`);
      else if (phase === 'try') this.#tried(branch, effect);
      else this.#settled(transaction, branch, effect);
    }
  }

  /** The application was given a try's result, after the try's own commit. */
  tryReturned(transactionId: string, position: string, signature: string, result: unknown): void {
    const tries = this.#transactions.get(transactionId)?.branches.get(position)?.tries ?? [];
    const name = `the try at ${position} of ${transactionId}`;
    if (tries.length === 0) this.#world.violate('5 exactly one effect', `${name} succeeded with no effect`);
    else if (!tries.some((tried) => tried.result === result && tried.signature === signature))
      this.#world.violate('6 a redelivery is not a second call', `${name} gave a result that is not of this call`);
  }

  attemptKept(transactionId: string, position: string): void {
    this.#world.saw('attempt kept');
    if (this.#transactions.get(transactionId)?.logged.attempts?.[position] !== 'kept')
      this.#world.violate('1 one decision', `the attempt at ${position} of ${transactionId} returned and is not kept`);
  }

  /** The application is taking a step after this attempt threw. */
  wentOnAfter(transactionId: string, position: string): void {
    const transaction = this.#transactions.get(transactionId);
    const name = `${transactionId} went on after the attempt at ${position}`;
    this.#world.saw('went on after an attempt');
    if (!transaction || abandonedAround(transaction.logged, `${position}.`) === undefined)
      return this.#world.violate('1 one decision', `${name}, which the log has not abandoned`);
    for (const branch of transaction.branches.values()) {
      if (branch.position.startsWith(`${position}.`) && isReserved(branch))
        this.#world.violate('4 no silent partial commit', `${name} before ${branch.position} was cancelled`);
    }
  }

  /** `transactionId` is the run whose result the caller was given. */
  toldSuccess(request: Request, transactionId: string): void {
    const transaction = this.#transactions.get(transactionId);
    const logged = transaction?.logged;
    const holds = logged && (request.kind === 'prepare' ? logged.holdUntilMs !== undefined : confirms(logged));
    if (!holds)
      this.#world.violate('7 the caller is never misled', `success, while ${transactionId} is ${logged?.status}`);
    else if (request.kind === 'transaction' && request.wait === 'settled') {
      if ([...transaction.branches.values()].some(isReserved))
        this.#world.violate('7 the caller is never misled', `settled, while ${transactionId} has a reservation`);
      if (!isFinished(logged)) this.#world.saw('settled before the log said so');
    }
    const first = transaction?.request;
    if (first?.key !== request.key || first?.fingerprint !== request.fingerprint)
      this.#world.violate('8 a key runs once', `${request.key} gave the result of another request`);
  }

  toldFailure(transactionId: string): void {
    const transaction = this.#transactions.get(transactionId);
    const run = transaction ?? this.#unlogged.get(transactionId);
    if (run) run.refused = true;
    if (transaction && confirms(transaction.logged))
      this.#world.violate('7 the caller is never misled', `an error, while ${transactionId} is confirmed`);
  }

  toldDecision(transactionId: string, decision: 'confirm' | 'cancel'): void {
    const status = this.#transactions.get(transactionId)?.logged.status;
    if (!status?.startsWith(decision))
      this.#world.violate('7 the caller is never misled', `told ${decision}, while ${transactionId} is ${status}`);
  }

  #firstLogged(logged: Logged): Transaction {
    const run = this.#unlogged.get(logged.id);
    const { startedMs = Infinity, request } = run ?? {};
    const isLate = logged.deadlineMs > startedMs + (request?.timeoutMs ?? 0) + CLOCK_ERROR_MS;
    if (isLate && this.#world.beginCopies.get(logged.id) === 1)
      this.#world.violate('1 one decision', `${logged.id} was logged late, and its timeout began again`);
    if (logged.branches.length > 0) this.#world.saw('begin written with a branch');
    return { scopes: new Map(), ...run, logged, branches: new Map(), answers: [] };
  }

  #checkSuccession(before: Logged, logged: Logged): void {
    const { id, status, attempts = {} } = logged;
    if (logged.reports && !before.reports && confirms(logged)) this.#world.saw('report written with the decision');
    if (!NEXT_STATUSES[before.status]?.includes(status))
      this.#world.violate('1 one decision', `${id} went from ${before.status} to ${status}`);
    if (before.status !== 'trying' && logged.branches.length !== before.branches.length)
      this.#world.violate('3 no confirm without its try', `${id} took a branch when it was ${before.status}`);
    for (const [position, fate] of Object.entries(before.attempts ?? {})) {
      if (attempts[position] !== fate)
        this.#world.violate('1 one decision', `the attempt at ${position} of ${id} is no longer ${fate}`);
    }
  }

  #statusChanged(transaction: Transaction, before: Logged | undefined): void {
    const world = this.#world;
    const { logged } = transaction;
    if (cancels(logged)) {
      if (before && cancels(before)) return;
      const { kind, message = '' } = logged.reason ?? {};
      if (kind === 'operator') world.saw('cancelled by an operator');
      else if (kind === 'timeout') world.saw(logged.holdUntilMs ? 'hold expired' : 'cancelled by the timeout');
      else world.saw(/no join|no scope/.test(message) ? 'cancelled by the commit check' : 'cancelled by an error');
      const expiryMs = (logged.holdUntilMs ?? logged.deadlineMs) - EPOCH_MS;
      if (/^it/.test(message) && kind === 'timeout' && world.scheduler.nowMs < expiryMs)
        world.violate('no failure without a cause', `${logged.id} timed out early`);
      return;
    }
    if (logged.status === 'trying') return;
    if (!before || before.status === 'trying') this.#checkTree(transaction);
    if (!confirms(logged) || (before && confirms(before))) return;
    world.saw(logged.holdUntilMs ? 'prepared, then confirmed' : 'confirmed');
    if (transaction.refused)
      world.violate('7 the caller is never misled', `${logged.id} was confirmed after its caller was given an error`);
  }

  /** What is to be confirmed must be exactly what the scopes that ended well used. */
  #checkTree({ logged: { id }, branches, scopes, answers }: Transaction): void {
    const reached = new Set<string>();
    const isWhole = ({ tries, calls }: Used): boolean => tries.every(isTried) && calls.every(isJoined);
    const isJoined = (position: string): boolean => (scopes.get(position) ?? []).filter(isWhole).length > 0;
    const isTried = (position: string): boolean => {
      const branch = branches.get(position);
      reached.add(position);
      return !!branch && !branch.givenUpBy && branch.tries.filter(({ used }) => used && isWhole(used)).length > 0;
    };
    if (!scopes.has(''))
      return this.#world.violate('4 no silent partial commit', `${id} was committed, and its body did not end well`);
    if (!isJoined(''))
      return this.#world.violate(
        '3 no confirm without its try',
        `${id} was committed without a try or join that it used`,
      );
    for (const { position, givenUpBy } of branches.values()) {
      if (!givenUpBy && !reached.has(position))
        this.#world.violate('3 no confirm without its try', `${id} was committed with ${position}, which nothing used`);
      const isUnder = (step: string): boolean => `${position}.`.startsWith(`${step}.`);
      const lacksIt = answers.some(({ call, used }) => isUnder(call) && ![...used.tries, ...used.calls].some(isUnder));
      if (!givenUpBy && lacksIt)
        this.#world.violate(
          '6 a redelivery is not a second call',
          `${id} was committed with ${position}, and a join succeeded without it`,
        );
    }
  }

  #tried(branch: Branch, effect: Effect): void {
    const [first] = branch.tries;
    if (first && (first.signature !== effect.signature || first.database !== effect.database))
      this.#world.violate('6 a redelivery is not a second call', `${nameOf(effect)} ran for two different calls`);
    if (first && !effect.external) this.#world.violate('5 exactly one effect', `${nameOf(effect)} took effect twice`);
    const isExcused = effect.external && (branch.pastGrace || !branch.givenUpBy);
    if ((branch.finished || branch.cancelled) && !isExcused)
      this.#world.violate('5 exactly one effect', `${nameOf(effect)} took effect after its branch was finished`);
    branch.tries.push(effect);
    branch.exposed = effect.external;
  }

  #settled({ logged, branches }: Transaction, branch: Branch, effect: Effect): void {
    const world = this.#world;
    const isConfirm = effect.phase === 'confirm';
    const [first] = branch.tries;
    if (isConfirm ? !confirms(logged) || branch.givenUpBy : !branch.givenUpBy)
      return world.violate('1 one decision', `${nameOf(effect)} ran, and the log has not decided so`);
    if (!first && (isConfirm || !effect.external))
      return world.violate(
        isConfirm ? '3 no confirm without its try' : '5 exactly one effect',
        `${nameOf(effect)} ran with no try`,
      );
    const isRepeat = branch.confirmed || branch.cancelled;
    if (isRepeat && !effect.external) world.violate('5 exactly one effect', `${nameOf(effect)} took effect twice`);
    const mayLackResult = effect.external && !isConfirm && effect.result === undefined;
    const isFaithful = (tried: Effect): boolean =>
      tried.signature === effect.signature &&
      tried.database === effect.database &&
      (mayLackResult || tried.result === effect.result);
    if (first && !branch.tries.some(isFaithful))
      world.violate('10 values arrive as they left', `${nameOf(effect)} was not given its try's arguments and result`);
    if (mayLackResult) world.saw('external try cancelled with no recorded end');

    const inTurn = isConfirm ? [...branches.values()] : [...branches.values()].reverse();
    for (const other of isRepeat ? [] : inTurn.slice(0, inTurn.indexOf(branch))) {
      if (other.database === branch.database && other.givenUpBy === branch.givenUpBy && isReserved(other))
        world.violate(
          '9 nothing unfinished is dropped',
          `${nameOf(effect)} ran out of order, before ${other.position}`,
        );
    }
    branch[isConfirm ? 'confirmed' : 'cancelled'] = true;
    branch.exposed = false;
    branch.pastGrace ||= EPOCH_MS + world.scheduler.nowMs >= logged.deadlineMs + EXTERNAL_GRACE_MS;
  }

  #checkFinished({ logged }: Transaction, branch: Branch | undefined): void {
    if (!branch || branch.finished) return;
    branch.finished = true;
    if (branch.tries.length === 0 && branch.givenUpBy) this.#world.saw('empty rollback');
    else if (branch.givenUpBy ? isReserved(branch) : !branch.confirmed)
      this.#world.violate(
        '9 nothing unfinished is dropped',
        `${branch.position} of ${logged.id} is logged as done, and is still reserved`,
      );
  }
}

function newBranch(position: string, database: string): Branch {
  return {
    position,
    database,
    tries: [],
    confirmed: false,
    cancelled: false,
    finished: false,
    exposed: false,
    pastGrace: false,
  };
}

function isReserved({ tries, confirmed, cancelled, exposed, pastGrace }: Branch): boolean {
  return tries.length > 0 && !confirmed && (!cancelled || (exposed && !pastGrace));
}

/** The innermost abandoned attempt around the position. */
function abandonedAround({ attempts }: Logged, position: string): string | undefined {
  if (!attempts) return undefined;
  return Object.keys(attempts)
    .filter((attempt) => attempts[attempt] === 'abandoned' && position.startsWith(`${attempt}.`))
    .sort()
    .at(-1);
}

function nameOf({ phase, position, transactionId }: Effect): string {
  return `the ${phase} at ${position} of ${transactionId}`;
}

function describe({ status, branches, attempts, work, reason }: Logged): string {
  const done = work.filter((item) => item.done).length;
  const fates = Object.entries(attempts ?? {}).map((entry) => `, ${entry.join(' ')}`);
  const why = reason ? ` (${reason.message.slice(0, 60)})` : '';
  return `${status} [${branches.map(({ position }) => position).join(' ')}]${fates.join('')}, ${done}/${work.length} done${why}`;
}
