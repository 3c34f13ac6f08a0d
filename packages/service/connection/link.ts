import type { Environment } from '../../kit/environment.js';
import { hasCode, isAccessRefusal, type Reason, TercetError } from '../../kit/errors.js';
import { RecentSet } from '../../kit/recent-set.js';
import { newIdentity } from '../../model/ids.js';
import {
  type Answer,
  type CoordinatorFrame,
  coordinatorTooOld,
  type Feature,
  FEATURES,
  hasFeature,
  type Hello,
  type ReplyTo,
  type Request,
  startsTransaction,
  type Welcome,
  type Work,
} from '../../model/rpc/index.js';
import { type Backoff, backoffMs } from '../../kit/retry.js';
import type { LoggedReason } from '../../model/transaction/reason.js';
import type { Transport } from '../../model/rpc/transport.js';
import { noCoordinator, stopped, turnedAway, unavailable } from './errors.js';
import { CoordinatorStream } from './stream.js';
import { PendingRequests, type Progress, type Refusal } from './pending-requests.js';

const RECONNECT_BACKOFF: Backoff = { baseMs: 50, capMs: 1_000 };
/** A coordinator that accepts a connection and then says nothing is passed over. */
const WELCOME_WAIT_MS = 2_000;
/** A stream is kept at least this long, so that clients do not stampede between coordinators that are all busy. */
const STAY_MIN_MS = 1_000;
/** Far more than one instance settles in the seconds that another coordinator needs to take over. */
const SETTLED_REMEMBERED = 10_000;

export interface CoordinatorLinkOptions {
  readonly transports: readonly Transport[];
  readonly connectTimeoutMs: number;
  readonly requestTimeoutMs: number;
  /** A coordinator that lacks one of these is not used at all. */
  readonly needs?: readonly Feature[];
  /** For the coordinator's errors, which reach users as they are. */
  openReason?(reason: LoggedReason, transactionId: string | undefined): Reason;
  hello(): Hello;
  work(work: readonly Work[], stream: CoordinatorStream): void;
}

/** Keeps a stream to one of the coordinators. Every request is safe to repeat, so a new stream gets all that are unanswered. */
export class CoordinatorLink {
  readonly #options: CoordinatorLinkOptions;
  readonly #environment: Environment;
  readonly #pending: PendingRequests;
  readonly #instance: string;
  readonly #settledEarly = new RecentSet<string>(SETTLED_REMEMBERED);
  #logId = '';
  #open = false;
  #stream: CoordinatorStream | undefined;
  #cancelTimer = (): void => {};
  /** Set until the first welcome. */
  #opening: { succeed(): void; fail(error: TercetError): void } | undefined;
  #nextTransport: number;
  #failuresInARow = 0;
  /** When a request about a transaction was last served. */
  #servedMs = -Infinity;
  /** By coordinator. */
  readonly #lastErrors = new Map<string, TercetError>();

  constructor(options: CoordinatorLinkOptions, environment: Environment) {
    this.#options = options;
    this.#environment = environment;
    this.#instance = newIdentity(environment.random);
    this.#pending = new PendingRequests(environment, {
      stream: () => (this.#stream?.welcomed ? this.#stream : undefined),
      overdue: (request, limitMs, wasSent) => {
        // Work that is under way rides out a refusal like any other outage.
        const refusal = !wasSent && startsTransaction(request) ? this.#turnedAway() : undefined;
        return refusal ?? this.#unavailable(limitMs, request);
      },
    });
    // Chance spreads a fleet with one list over all the coordinators on it.
    this.#nextTransport = Math.floor(environment.random.fraction() * options.transports.length);
  }

  get logId(): string {
    return this.#logId;
  }

  get isOpen(): boolean {
    return this.#open;
  }

  /** False for a service that only uses a broker. */
  get hasCoordinator(): boolean {
    return this.#options.transports.length > 0;
  }

  get isConnected(): boolean {
    return this.#stream?.welcomed ?? false;
  }

  /** Resolves once a coordinator has welcomed it. Only now does a refusal of its credentials make it give up. */
  open(): Promise<void> {
    const { connectTimeoutMs } = this.#options;
    this.#open = true;
    this.#logId = '';
    this.#failuresInARow = 0;
    this.#lastErrors.clear();
    if (!this.hasCoordinator) return Promise.resolve();
    return new Promise((resolve, reject) => {
      const fail = (error: TercetError): void => {
        cancelTimeout();
        reject(error);
        this.close();
      };
      const cancelTimeout = this.#environment.clock.after(connectTimeoutMs, () =>
        fail(this.#turnedAway() ?? this.#unavailable(connectTimeoutMs)),
      );
      const succeed = (): void => {
        cancelTimeout();
        resolve();
      };
      this.#opening = { succeed, fail };
      this.#connect();
    });
  }

  close(): void {
    this.#open = false;
    this.#opening = undefined;
    this.#dropStream();
    this.#pending.rejectAll(stopped);
  }

  announce(): void {
    this.#stream?.greet({ ...this.#options.hello(), instance: this.#instance, features: FEATURES });
  }

  /** Throws if the coordinator that is connected now lacks it. A request needs no such call: each copy is checked. */
  requireFeature(feature: Feature): void {
    const stream = this.#stream;
    if (stream?.welcomed && !stream.has(feature)) throw coordinatorTooOld(stream.label, feature);
  }

  /**
   * Rejects with the coordinator's own error, or with `UNAVAILABLE`, after which the request may or may not have had its
   * effect. A refusal of its credentials means that no copy had any.
   */
  request<R extends Request>(request: R, progress?: Progress): Promise<ReplyTo<R>> {
    if (!this.hasCoordinator) return Promise.reject(noCoordinator());
    if (!this.#open) return Promise.reject(stopped());
    const { connectTimeoutMs, requestTimeoutMs } = this.#options;
    // A transaction that has not begun has nothing to lose by giving up sooner.
    let limitMs = startsTransaction(request) && !this.isConnected ? connectTimeoutMs : requestTimeoutMs;
    // The coordinator may hold it for as long as it asks to be held.
    if ('waitMs' in request) limitMs += request.waitMs;
    if (request.op === 'commit') limitMs += request.reportWaitMs;
    return this.#pending.add(request, limitMs, progress);
  }

  /** Whether it was lately told that the transaction is confirmed, before the log said so. A crash can lose that write. */
  sawSettled(transactionId: string): boolean {
    return this.#settledEarly.has(transactionId);
  }

  #connect(): void {
    const { transports } = this.#options;
    const transport = transports[this.#nextTransport++ % transports.length] as Transport;
    const { clock } = this.#environment;
    const stream: CoordinatorStream = (this.#stream = new CoordinatorStream(transport, clock, {
      frame: (frame) => stream === this.#stream && this.#receive(stream, frame),
      closed: (cause) => stream === this.#stream && this.#moveOn(stream, cause ?? unavailable('It ended the stream.')),
    }));
    this.announce();
    // Longer after each round, in case it is this process that is slow.
    const waitMs = WELCOME_WAIT_MS * Math.min(1 + Math.floor(this.#failuresInARow / transports.length), 3);
    this.#cancelTimer = clock.after(waitMs, () =>
      this.#moveOn(stream, unavailable(`It did not answer in ${waitMs} ms.`)),
    );
  }

  #receive(stream: CoordinatorStream, { welcome, answers, work }: CoordinatorFrame): void {
    if (welcome) {
      if (this.#logId !== '' && welcome.logId !== this.#logId) {
        const message = `It is on log ${welcome.logId}, and this service on log ${this.#logId}. All coordinators must share a store. If the store was replaced on purpose, restart this service.`;
        return this.#moveOn(stream, new TercetError('CONFLICT', message));
      }
      const lacking = this.#options.needs?.find((feature) => !hasFeature(welcome, feature));
      if (lacking) return this.#moveOn(stream, coordinatorTooOld(stream.label, lacking));
      this.#welcomed(stream, welcome);
    }
    if (work.length > 0) this.#options.work(work, stream);
    const refusals: Refusal[] = [];
    for (const answer of answers) {
      const refusal = this.#pending.settle(this.#opened(answer));
      if (refusal) refusals.push(refusal);
      else this.#note(answer);
    }
    for (const refusal of refusals) if (stream === this.#stream) this.#refused(stream, refusal);
  }

  #opened(answer: Answer): Answer {
    if (!('error' in answer) || answer.error.reason?.name === undefined) return answer;
    const { code, message, transactionId } = answer.error;
    const reason = this.#options.openReason?.(answer.error.reason, transactionId);
    return { id: answer.id, error: new TercetError(code, message, { transactionId, reason }) };
  }

  #note(answer: Answer): void {
    if ('error' in answer || answer.op === 'messaging') return;
    const { reply } = answer;
    // A provisional answer does not show that the coordinator can write.
    if (!('provisional' in reply && reply.provisional)) this.#servedMs = this.#environment.clock.monotonicMs();
    else if (reply.status === 'confirmed') this.#settledEarly.add(reply.transactionId);
  }

  /**
   * Leaving a stream has all its work done again, so a request that fails is no reason for it. A coordinator is left
   * only if it starts no transaction, as when it drains, or goes on failing a request and serves no other. A call about
   * messages can fail for its broker, and says nothing of the coordinator.
   */
  #refused(stream: CoordinatorStream, { request, askedMs, error }: Refusal): void {
    if (request.op === 'messaging') return;
    this.#lastErrors.set(stream.label, error);
    const sinceMs = startsTransaction(request) ? stream.openedMs : Math.max(stream.openedMs, this.#servedMs, askedMs);
    const hasFailed = this.#environment.clock.monotonicMs() - sinceMs >= STAY_MIN_MS;
    if (hasFailed && this.#options.transports.length > 1) this.#moveOn(stream, error);
  }

  #welcomed(stream: CoordinatorStream, welcome: Welcome): void {
    this.#cancelTimer();
    this.#logId = welcome.logId;
    this.#lastErrors.clear();
    stream.welcome(welcome);
    this.#environment.logger.info({ coordinator: stream.label }, 'connected to a coordinator');
    this.#pending.resendAll();
    this.#opening?.succeed();
    this.#opening = undefined;
  }

  /** Goes straight to the next coordinator, and backs off only after a whole round has failed. */
  #moveOn(stream: CoordinatorStream, cause: TercetError): void {
    const { clock, random, logger } = this.#environment;
    this.#dropStream();
    this.#lastErrors.set(stream.label, cause);
    const allRefuse = this.#options.transports.every(({ label }) => isFinalRefusal(this.#lastErrors.get(label)));
    if (this.#opening && allRefuse) return this.#opening.fail(this.#turnedAway() ?? cause);
    if (stream.welcomed && clock.monotonicMs() - stream.openedMs >= STAY_MIN_MS) this.#failuresInARow = 0;
    const failures = ++this.#failuresInARow;
    // A long outage is logged less and less often: at each power of two.
    const isNews = stream.welcomed || Number.isInteger(Math.log2(failures));
    if (!this.#opening && isNews) {
      logger.warn(
        { coordinator: stream.label, code: cause.code, error: cause.message },
        'not connected to a coordinator, and trying again',
      );
    }
    const rounds = failures / this.#options.transports.length;
    const delayMs = Number.isInteger(rounds) ? backoffMs(RECONNECT_BACKOFF, rounds, random) : 0;
    this.#cancelTimer = clock.after(delayMs, () => this.#connect());
  }

  #dropStream(): void {
    this.#cancelTimer();
    this.#stream?.close();
    this.#stream = undefined;
  }

  #turnedAway(): TercetError | undefined {
    const refused = [...this.#lastErrors].find(([, error]) => isAccessRefusal(error));
    return refused && turnedAway(...refused);
  }

  #unavailable(limitMs: number, request?: Request): TercetError {
    const reports = this.#options.transports.map(
      ({ label }) => `${label}: ${this.#lastErrors.get(label)?.message ?? 'No answer.'}`,
    );
    const message = `No coordinator served this within ${limitMs} ms. Check that one is running there ("tercet serve") and can reach its store. ${reports.join(' ')}`;
    const transactionId = request && 'transactionId' in request ? request.transactionId : undefined;
    return new TercetError('UNAVAILABLE', message, { transactionId, cause: [...this.#lastErrors.values()].at(-1) });
  }
}

/** Connecting again would not help: the credentials are wrong, or the coordinator is too old. */
function isFinalRefusal(error: unknown): boolean {
  return isAccessRefusal(error) || hasCode(error, 'INVALID_ARGUMENT');
}
