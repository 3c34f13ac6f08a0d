import { toBase64 } from '../../kit/bytes.js';
import { quote } from '../../kit/checks.js';
import { hasCode, TercetError } from '../../kit/errors.js';
import { ROOT_POSITION } from '../../model/ids.js';
import { NO_DEADLINE_MS } from '../../model/limits.js';
import type * as messages from '../../model/rpc/index.js';
import { needsFeature, type Replies, type TransactionState } from '../../model/rpc/index.js';
import { cancel, commit } from '../../model/transaction/decision.js';
import { confirmHold, extendHold } from '../../model/transaction/hold.js';
import { decisionOf, hasReached, type Transaction } from '../../model/transaction/model.js';
import { refuseIfConfirmed } from '../../model/transaction/operator.js';
import { asOwner, type ScopeDeed } from '../../model/transaction/ownership.js';
import { type LoggedReason, storableReason } from '../../model/transaction/reason.js';
import { addSignal, refusedSaga, startSaga } from '../../model/transaction/saga.js';
import * as tree from '../../model/transaction/tree.js';
import { takeRidingTurn } from '../../model/transaction/turn.js';
import type { Moment } from '../../model/transaction/work.js';
import { isWorkflow } from '../../model/transaction/workflow.js';
import type { Log } from '../store/port.js';
import { requireSwitch } from '../store/require-switch.js';
import type { Change } from './change-queue.js';
import type { Claimer } from './claimer.js';
import type { Vouched } from '../common/access.js';
import type { EngineContext } from '../common/context.js';
import { type AnswerEarly, cancellingOnConflict, EarlyAnswers } from './early-answers.js';
import { historyOf } from './history.js';
import type { Ledger } from './ledger.js';
import { recallLine } from './lines.js';
import { detailOf, openStepsOf, standingSignal, stateOf } from './views.js';
import type { Seen, Watchers } from './watchers.js';

/** Each round is lost only to another request's progress on the same key. */
const BEGIN_ROUNDS_MAX = 10;

type Start = messages.BeginRequest | messages.StartSagaRequest;

/** What each valid request does. */
export class Operations {
  readonly #context: EngineContext;
  readonly #log: Log;
  readonly #ledger: Ledger;
  readonly #watchers: Watchers;
  readonly #claimer: Claimer;
  readonly #early: EarlyAnswers;

  constructor(context: EngineContext, log: Log, ledger: Ledger, watchers: Watchers, claimer: Claimer) {
    this.#context = context;
    this.#log = log;
    this.#ledger = ledger;
    this.#watchers = watchers;
    this.#claimer = claimer;
    this.#early = new EarlyAnswers(context, log, ledger);
  }

  /** `early` is given if the asker takes provisional answers. */
  async run(
    request: Exclude<messages.TransactionRequest, messages.ScheduleRequest>,
    early?: AnswerEarly,
  ): Promise<Replies[keyof Replies]> {
    switch (request.op) {
      case 'begin':
        return this.#state(await this.#begin(request, early), request.service);
      case 'startSaga':
        return this.#state(await this.#startSaga(request, !!early), request.service);
      case 'signal':
        return this.#signal(request);
      case 'register':
        return this.#state(await this.#register(request));
      case 'report':
        return this.#state(await this.#report(request, early));
      case 'explain':
        return this.#state(await this.#explain(request));
      case 'endAttempt':
        return this.#endAttempt(request);
      case 'commit':
        return this.#state(await this.#commit(request, !!early));
      case 'decide':
        return this.#state(await this.#decide(request, !!early));
      case 'extend':
        return this.#state(await this.#extend(request));
      case 'status':
        return this.#statusReply(await this.#status(request, !!early), request);
      case 'unfinished':
        return { transactionIds: await this.#log.findUnfinished(request.transactionIds) };
      case 'recall':
        return { found: await recallLine(request, this.#log, this.#ledger) };
      case 'history':
        return this.#history(request);
      case 'show':
        return detailOf(await this.#ledger.refresh(request.transactionId));
      case 'list':
        await this.#ledger.catchUp();
        return { transactions: await this.#log.list(request) };
    }
  }

  #begin(request: messages.BeginRequest, early: AnswerEarly | undefined): Promise<Transaction> {
    const { transactionId, key, onSettled, begunMs, deadlineMs } = request;
    const make = (at: Pick<Moment, 'nowMs'>): Transaction => ({
      ...newTransaction(request, 'tcc', at),
      home: this.#early.home,
    });
    const nowMs = this.#context.nowMs();
    if (begunMs !== undefined && deadlineMs !== undefined) {
      // By now it may have been logged, cancelled and purged, and must not live again.
      if (nowMs - begunMs >= this.#context.settings.retentionMs) return this.#ledger.refresh(transactionId);
      return this.#create(request, 'tcc', (at) => ({ ...make(at), createdMs: begunMs, deadlineMs }));
    }
    // A key must be held before the body runs, and a notice is owed from then on.
    const parked = early && key === undefined && !onSettled ? this.#early.begin(make({ nowMs }), early) : undefined;
    return parked ?? this.#create(request, 'tcc', make);
  }

  async #startSaga(request: messages.StartSagaRequest, takesProvisional: boolean): Promise<Seen> {
    if (needsFeature(request, 'signalFrom')) await requireSwitch(this.#log, "A signal step's from");
    if (needsFeature(request, 'workflows')) await requireSwitch(this.#log, 'A workflow');
    const input = toBase64(request.input);
    const { name, steps, refusal } = request;
    const make = (at: Moment): Transaction => {
      const begun = newTransaction(request, 'saga', at);
      return refusal === undefined
        ? takeRidingTurn(startSaga(begun, name, input, steps, at), request.turn, at)
        : refusedSaga(begun, name, input, steps, refusal);
    };
    if (refusal === undefined && (request.waitedMs ?? 0) >= this.#context.settings.retentionMs)
      await this.#refuseIfForgotten(request);
    const creation = this.#create(request, 'saga', make);
    const started = await (request.waitMs > 0 ? this.#watchers.expect(request.transactionId, creation) : creation);
    // Such a caller would go on to wait for the results, and asking for them would cost it a read of the log.
    const isAnswer = ({ status }: Transaction): boolean =>
      hasReached(status, takesProvisional && status === 'confirming' ? 'settled' : 'decided');
    return this.#watchers.until(started, isAnswer, request.waitMs, takesProvisional);
  }

  /** A start that was sent so long ago may have run, and been purged. */
  async #refuseIfForgotten({ transactionId, service, key }: messages.StartSagaRequest): Promise<void> {
    if (await this.#ledger.refresh(transactionId).catch(ignoreNotFound)) return;
    if (key !== undefined && (await this.#load({ key }, service).catch(ignoreNotFound))) return;
    const message =
      "It waited for longer than the log's retention, so it may have run already. Start it again if it has not.";
    throw new TercetError('CONFLICT', message, { transactionId });
  }

  async #signal({ ref, service, step, value }: messages.SignalRequest): Promise<messages.SignalReply> {
    const signal = { name: step, value: toBase64(value), service };
    let standing: ReturnType<typeof standingSignal> | undefined;
    const transaction = await this.#ledger.update(await this.#resolve(ref, service), (before, at) => {
      const after = addSignal(before, signal, at);
      // Taken here, because the state that the ledger answers with may lack its values.
      standing = standingSignal(after, signal);
      return after;
    });
    return { ...this.#state(transaction), ...standing };
  }

  async #history({ transactionId, service, from }: messages.HistoryRequest): Promise<Replies['history']> {
    let history: messages.History | undefined;
    // As a change, because the state that the ledger answers with may lack its values.
    await this.#ledger.update(transactionId, (transaction) => {
      if (isWorkflow(transaction) && transaction.service === service) history = historyOf(transaction, from);
      return transaction;
    });
    if (history) return { history };
    throw new TercetError('CONFLICT', `Transaction ${transactionId} is no workflow of ${service}.`, { transactionId });
  }

  /** Resolves to the new transaction, or to the holder of its key. */
  async #create(request: Start, kind: Transaction['kind'], make: (at: Moment) => Transaction): Promise<Transaction> {
    const { transactionId: id, service, key, fingerprint } = request;
    if (request.onSettled) await requireSwitch(this.#log, 'The option onSettled');
    let takesKeyFrom: string | undefined;
    for (let round = 0; round < BEGIN_ROUNDS_MAX; round++) {
      const own = await this.#ledger.create(id, make, takesKeyFrom).catch(ignoreNotFound);
      if (own) return checkOwner(checkKind(own, kind), service);
      if (key === undefined) continue;
      const holder = await this.#load({ key }, service).catch(ignoreNotFound);
      takesKeyFrom = holder?.id;
      if (!holder) continue;
      if (holder.kind !== kind || holder.fingerprint !== fingerprint) {
        const message = `The key ${quote(key)} was first used for another request: its fingerprint, action or arguments differ, or its saga or input. Give each request its own key.`;
        throw new TercetError('CONFLICT', message, { transactionId: holder.id });
      }
      if (!request.retryCancelled || holder.status !== 'cancelled' || holder.id === id) return holder;
    }
    throw new TercetError('UNAVAILABLE', 'The log kept refusing the new transaction. Try again.');
  }

  async #register(request: messages.RegisterRequest): Promise<Transaction> {
    const { transactionId, position, service, action, database, digest, traceparent, delivery } = request;
    const takesValue = request.takesValue || undefined;
    const keyNames = request.keyNames?.length ? request.keyNames : undefined;
    const payload = toBase64(request.payload);
    const branch = { position, service, action, database, digest, traceparent, takesValue, delivery, payload };
    const wasKnown = this.#ledger.knows(transactionId);
    const transaction = await this.#updateTcc(transactionId, (before, at) =>
      tree.addBranch(before, { ...branch, keyNames, registeredMs: at.nowMs }),
    );
    // Another coordinator will probably decide it, and leave this participant's work in the log.
    if (!wasKnown && transaction.home !== this.#early.home) this.#claimer.hint();
    // A cancel may have shared the batch.
    tree.refuseIfCancelled(transaction, position);
    return transaction;
  }

  #report(request: messages.ReportRequest, early: AnswerEarly | undefined): Promise<Transaction> {
    const { transactionId, position, answered, delivery } = request;
    const { tries, calls, attempts } = request.used;
    const add = inOwnScope(request, (before) =>
      tree.addReport(checkKind(before, 'tcc'), position, { tries, calls, attempts, delivery }),
    );
    if (answered) return this.#ledger.update(transactionId, cancellingOnConflict(add));
    return (early && this.#early.report(request, add, early)) ?? this.#ledger.update(transactionId, add);
  }

  #explain(request: messages.ExplainRequest): Promise<Transaction> {
    const { transactionId, position, reason } = request;
    const explain: Change = (before) => tree.addExplanation(before, position, storableReason(reason));
    return this.#updateTcc(transactionId, inOwnScope(request, explain));
  }

  async #endAttempt(request: messages.EndAttemptRequest): Promise<Replies['endAttempt']> {
    const { transactionId, position, keep, reason, waitMs } = request;
    const end: Change = (before, at) => {
      const isNews = reason && !keep && !before.attempts?.[position];
      const explained = isNews ? tree.addExplanation(before, position, storableReason(reason)) : before;
      return tree.endAttempt(explained, position, keep, at);
    };
    const isSettled = (transaction: Transaction): boolean => keep || !tree.hasWorkBelow(transaction, position);
    const ended = await this.#updateTcc(transactionId, inOwnScope(request, end));
    const latest = await this.#watchers.until(ended, isSettled, waitMs);
    return { settled: isSettled(latest), remainingMs: this.#state(latest).remainingMs };
  }

  async #commit(request: messages.CommitRequest, takesProvisional: boolean): Promise<Seen> {
    const { transactionId, service, used, holdMs, reportWaitMs } = request;
    const result = request.result && toBase64(request.result);
    const attempt = (mayWait: boolean): Promise<Transaction> =>
      this.#updateTcc(transactionId, (before, at) => {
        const isAtHome = before.home === this.#early.home;
        const seal: Change = () => commit(before, { used, result, holdMs, mayWait, isAtHome }, at);
        return inOwnScope({ ...request, position: ROOT_POSITION }, seal)(checkOwner(before, service), at);
      });
    let transaction = await attempt(reportWaitMs > 0);
    if (transaction.status === 'trying') {
      const canEnd = (latest: Transaction): boolean =>
        latest.status !== 'trying' || tree.checkTree(latest, used, true).kind !== 'awaitingReport';
      await this.#watchers.until(transaction, canEnd, reportWaitMs);
      transaction = await attempt(false);
    }
    transaction = await this.#settle(transaction, request.waitMs, takesProvisional);
    tree.refuseIfCancelled(transaction);
    return transaction;
  }

  async #decide(request: messages.DecideRequest, takesProvisional: boolean): Promise<Seen> {
    const { decision, reason, waitMs } = request;
    const decided = decision === 'confirm' || !reason ? this.#confirm(request) : this.#cancel(request, reason);
    return this.#settle(await decided, waitMs, takesProvisional);
  }

  async #confirm({ ref, service, value: given }: messages.DecideRequest): Promise<Transaction> {
    if (given) await requireSwitch(this.#log, "A confirm's value");
    const value = given && { payload: toBase64(given.payload), digest: given.digest };
    return this.#updateHold(ref, service, (before, at) => confirmHold(before, value, at));
  }

  async #cancel({ ref, service, failedAt }: messages.DecideRequest, given: LoggedReason): Promise<Transaction> {
    const by = given.kind === 'operator' && { by: { kind: 'service', name: service } as const };
    const reason = { ...storableReason(given), ...by };
    const transaction = await this.#ledger.update(await this.#resolve(ref, service), (before, at) => {
      checkOwner(before, service);
      // A typed refusal is what the first caller was told, so a repeat of its key must be told the same.
      const explanation =
        failedAt === undefined || given.name !== undefined ? undefined : tree.explanationOf(before, failedAt);
      return cancel(before, explanation ?? reason, at);
    });
    refuseIfConfirmed(transaction);
    return transaction;
  }

  #extend({ ref, service, holdMs }: messages.ExtendRequest): Promise<Transaction> {
    return this.#updateHold(ref, service, (before, at) => extendHold(before, holdMs, at));
  }

  /** Makes a change that does nothing to a transaction that is still trying. If that is the answer, it was not made. */
  async #updateHold(ref: messages.Ref, service: string, change: Change): Promise<Transaction> {
    const transactionId = await this.#resolve(ref, service);
    let wasTrying = false;
    const update = (): Promise<Transaction> =>
      this.#ledger.update(transactionId, (before, at) => {
        wasTrying = before.status === 'trying';
        return change(checkKind(checkOwner(before, service), 'tcc'), at);
      });
    let transaction = await update();
    // Its commit may have come later in the same batch.
    if (wasTrying && transaction.status !== 'trying') transaction = await update();
    tree.refuseIfCancelled(transaction);
    return transaction;
  }

  async #status({ ref, service, until, waitMs }: messages.StatusRequest, takesProvisional: boolean): Promise<Seen> {
    const transaction = await this.#load(ref, service);
    if (!until) return transaction;
    return this.#watchers.until(transaction, ({ status }) => hasReached(status, until), waitMs, takesProvisional);
  }

  #statusReply(transaction: Seen, { service, failedAt }: messages.StatusRequest): TransactionState {
    const explanation = failedAt === undefined ? undefined : tree.explanationOf(transaction, failedAt);
    return {
      ...this.#state(transaction, service),
      explanation,
      steps: openStepsOf(transaction, this.#context.nowMs()),
    };
  }

  #updateTcc(transactionId: string, change: Change): Promise<Transaction> {
    return this.#ledger.update(transactionId, (before, at) => change(checkKind(before, 'tcc'), at));
  }

  #settle(transaction: Transaction, waitMs: number, takesProvisional: boolean): Promise<Seen> {
    const nothingToAwait = ({ status }: Transaction): boolean => !decisionOf(status) || hasReached(status, 'settled');
    return this.#watchers.until(transaction, nothingToAwait, waitMs, takesProvisional);
  }

  async #load(ref: messages.Ref, service: string): Promise<Transaction> {
    return this.#ledger.refresh(await this.#resolve(ref, service));
  }

  async #resolve(ref: messages.Ref, service: string): Promise<string> {
    if (typeof ref === 'string') return ref;
    const [id] = await this.#log.findKeys([{ service, key: ref.key }]);
    if (id !== undefined) return id;
    throw new TercetError('NOT_FOUND', `The log has no transaction of ${service} with the key ${quote(ref.key)}.`);
  }

  #state(transaction: Seen, asker?: string): TransactionState {
    const state = stateOf(transaction, this.#context.nowMs(), asker);
    return transaction.provisional ? { ...state, provisional: true } : state;
  }
}

function newTransaction(request: Start, kind: Transaction['kind'], { nowMs }: Pick<Moment, 'nowMs'>): Transaction {
  const { transactionId: id, service, key, fingerprint, timeoutMs, traceparent, onSettled } = request;
  const deadlineMs = timeoutMs === undefined ? NO_DEADLINE_MS : nowMs + timeoutMs;
  return {
    id,
    kind,
    service,
    key,
    fingerprint,
    traceparent,
    onSettled: onSettled && {
      database: onSettled.database,
      confirmed: onSettled.confirmed,
      cancelled: onSettled.cancelled,
    },
    status: 'trying',
    createdMs: nowMs,
    deadlineMs,
    branches: [],
    work: [],
  };
}

/** These requests name no service, so only a token shows whose they are. */
function inOwnScope(deed: Vouched<ScopeDeed>, change: Change): Change {
  const { holder } = deed;
  if (!holder) return change;
  return (before, at) => asOwner(checkKind(before, 'tcc'), holder.service, deed, () => change(before, at));
}

function checkKind(transaction: Transaction, kind: Transaction['kind']): Transaction {
  if (transaction.kind === kind) return transaction;
  const message = transaction.saga
    ? `Transaction ${transaction.id} is a saga, which only its own steps can add to or confirm. It can be signalled or cancelled.`
    : `Transaction ${transaction.id} is not a saga. Give each saga a new id.`;
  throw new TercetError('CONFLICT', message, { transactionId: transaction.id });
}

function checkOwner(transaction: Transaction, service: string): Transaction {
  if (transaction.service === service) return transaction;
  const message = `Transaction ${transaction.id} was begun by ${transaction.service}, and only that service may decide it.`;
  throw new TercetError('CONFLICT', message, { transactionId: transaction.id });
}

function ignoreNotFound(error: unknown): undefined {
  if (hasCode(error, 'NOT_FOUND')) return undefined;
  throw error;
}
