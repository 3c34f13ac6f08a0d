// A stand-in for a coordinator, for testing what is in front of the port: the server, the CLI and the console.
import type * as Api from '../../packages/admin-api/contract.js';
import { TercetError } from '../../packages/kit/errors.js';
import { type Contents, IDS, sampleContents } from './samples.js';

type Paging = { limit: number; cursor?: string; fromMs?: number; toMs?: number };

export class MemoryBackend implements Api.AdminBackend {
  readonly contents: Contents;
  readonly audit: Api.AuditEntry[] = [];
  readonly counters = { started: 0, confirmed: 0, cancelled: 0, phaseTwoFailures: 0, messagesSent: 0 };
  /** Until it is set, a retry fails again. */
  faultIsFixed = true;
  /** How many rows a search looks at before it gives a cursor. */
  scanMax = Infinity;

  constructor(contents: Contents = sampleContents()) {
    this.contents = contents;
  }

  overview() {
    const { transactions, messages, services } = this.contents;
    const count = (rows: unknown[]) => ({ count: rows.length, capped: false });
    const status = (wanted: string) => count(transactions.filter((each) => each.status === wanted));
    const state = (wanted: string) => count(messages.filter((each) => each.state === wanted));
    const quantiles = { samples: this.counters.started, p50Ms: 4, p95Ms: 9, p99Ms: 20 };
    return answer(() => ({
      nowMs: Date.now(),
      cluster: {
        backlog: {
          trying: status('trying'),
          prepared: status('prepared'),
          confirming: status('confirming'),
          cancelling: status('cancelling'),
        },
        stuck: count(transactions.filter((each) => each.stuck)),
        oldestUnfinished: transactions.find((each) => each.status !== 'confirmed' && each.status !== 'cancelled'),
        messages: { prepared: state('prepared'), sending: state('sending'), dead: state('dead') },
      },
      coordinator: {
        instanceId: 'c1',
        uptimeMs: performance.now(),
        connections: services.flatMap((each) => each.instances).length,
        counters: this.counters,
        latency: { windowMs: 60_000, decided: quantiles, settled: quantiles },
      },
    }));
  }

  diagnose() {
    const log = { logId: 'fedcba9876543210', store: 'memory', schema: { version: 1, latest: 1 } };
    const { waiting } = this.contents;
    return answer(() => ({ nowMs: Date.now(), version: '0.0.0', ...log, durabilityWarnings: [], waiting }));
  }

  listCauses() {
    return answer(() => ({ nowMs: Date.now(), causes: this.contents.causes, truncated: false }));
  }

  searchTransactions({ stuck, total: _, text, ...search }: Api.TransactionSearch) {
    return answer(() => {
      const found = this.contents.transactions.filter(({ transactionId, key }) =>
        `${transactionId} ${key}`.includes(text ?? ''),
      );
      const { rows, ...page } = this.#page(found, { ...search, stuck: stuck || undefined });
      return { ...page, transactions: rows };
    });
  }

  getTransaction(ref: Api.TransactionRef) {
    return answer(() => ({ ...this.#transaction(ref), nowMs: Date.now() }));
  }

  retryTransaction(action: Api.TransactionAction, actor: string) {
    return this.#act('retryTransaction', action.transactionId, action, actor, () => {
      const transaction = this.#transaction(action);
      const waiting = transaction.branches.filter(({ state }) => state === 'waiting');
      for (const branch of waiting) {
        if (this.faultIsFixed) finish(transaction, branch);
        else branch.failures++;
      }
      return waiting.length > 0 && 'Its waiting work is due now.';
    });
  }

  cancelTransaction(action: Api.TransactionAction, actor: string) {
    return this.#act('cancelTransaction', action.transactionId, action, actor, () => {
      const transaction = this.#transaction(action);
      if (transaction.status.startsWith('cancel')) return false;
      if (transaction.status.startsWith('confirm')) throw new TercetError('CONFLICT', 'It is decided to confirm.');
      transaction.status = 'cancelling';
      transaction.reason = { kind: 'operator', service: transaction.service, message: action.reason ?? 'By hand.' };
      for (const branch of transaction.branches) Object.assign(branch, { phase: 'cancel', state: 'waiting' });
      return 'It is being cancelled.';
    });
  }

  extendHold(action: Api.HoldExtension, actor: string) {
    return this.#act('extendHold', action.transactionId, action, actor, () => {
      const transaction = this.#transaction(action);
      if (!['trying', 'prepared'].includes(transaction.status)) throw new TercetError('CONFLICT', 'It is decided.');
      const endMs = Date.now() + action.holdMs;
      if (endMs <= (transaction.deadlineMs ?? 0)) return false;
      transaction.deadlineMs = endMs;
      return 'Its hold is extended.';
    });
  }

  resolveBranch(action: Api.BranchResolution, actor: string) {
    return this.#act('resolveBranch', action.transactionId, action, actor, () => {
      const transaction = this.#transaction(action);
      const branch = transaction.branches.find(({ position }) => position === action.position);
      if (!branch) throw new TercetError('NOT_FOUND', `It has no branch ${action.position}.`);
      if (branch.phase !== 'confirm' && branch.phase !== 'cancel')
        throw new TercetError('CONFLICT', 'It is undecided.');
      if (branch.state === 'done') return false;
      branch.resolved = { actor, reason: action.reason, atMs: Date.now() };
      finish(transaction, branch);
      return `Branch ${action.position} is resolved.`;
    });
  }

  // What these do is tested on real coordinators.
  holdBranch = this.#recorded('holdBranch', { finding: 'notCommitted' as const });
  releaseBranch = this.#recorded('releaseBranch', {});
  redoBranch = this.#recorded('redoBranch', {});
  signalSaga = this.#recorded('signalSaga', {});
  retryTransactions = this.#recorded('retryTransactions', { matched: 1, changed: 1 });
  cancelTransactions = this.#recorded('cancelTransactions', { matched: 1, changed: 1 });
  resendDeadLetters = this.#recorded('resendDeadLetters', { count: 1 });
  discardDeadLetters = this.#recorded('discardDeadLetters', { count: 1 });

  listDeadLetters({ key }: Api.DeadLetterSearch) {
    const letters = this.contents.letters.filter((letter) => (key ?? letter.key) === letter.key);
    const counts = letters.map(({ place, state, service, topic }) => ({ place, state, service, topic, count: 1 }));
    return answer(() => ({ nowMs: Date.now(), letters, counts, notes: [] }));
  }

  listServices() {
    const { services, waiting } = this.contents;
    return answer(() => ({ nowMs: Date.now(), services, waiting, truncated: false }));
  }

  pauseService(action: Api.ServiceAction, actor: string) {
    return this.#setPause('pauseService', action, actor, { actor, reason: action.reason, atMs: Date.now() });
  }

  resumeService(action: Api.ServiceAction, actor: string) {
    return this.#setPause('resumeService', action, actor, undefined);
  }

  listSchedules() {
    return answer(() => ({ nowMs: Date.now(), schedules: this.contents.schedules, truncated: false }));
  }

  pauseSchedule(action: Api.ScheduleAction, actor: string) {
    return this.#steer('pauseSchedule', action, actor, { paused: { actor, reason: action.reason, atMs: Date.now() } });
  }

  resumeSchedule(action: Api.ScheduleAction, actor: string) {
    return this.#steer('resumeSchedule', action, actor, { paused: undefined });
  }

  triggerSchedule({ tickMs = Date.now(), ...action }: Api.ScheduleTrigger, actor: string) {
    return this.#steer('triggerSchedule', action, actor, { lastRun: { tickMs, transactionId: IDS.saga } });
  }

  deleteSchedule(action: Api.ScheduleAction, actor: string) {
    return this.#steer('deleteSchedule', action, actor, undefined);
  }

  searchMessages(search: Api.MessageSearch) {
    return answer(() => {
      const { rows, ...page } = this.#page(this.contents.messages, search);
      return { ...page, messages: rows };
    });
  }

  getMessage(ref: Api.MessageRef) {
    return answer(() => ({ ...this.#message(ref), nowMs: Date.now() }));
  }

  resendMessage(action: Api.MessageAction, actor: string) {
    return this.#move('resendMessage', action, actor, ['sending', 'dead'], 'sending', 'acknowledged');
  }

  markMessageDead(action: Api.MessageAction, actor: string) {
    return this.#move('markMessageDead', action, actor, ['sending'], 'dead');
  }

  discardMessage(action: Api.MessageAction, actor: string) {
    return this.#move('discardMessage', action, actor, ['prepared'], 'discarded');
  }

  deleteMessage(action: Api.MessageAction, actor: string) {
    return this.#act('deleteMessage', action.messageId, action, actor, () => {
      const { messages } = this.contents;
      const message = messages.find(({ messageId }) => messageId === action.messageId);
      if (!message) return false;
      if (['prepared', 'sending'].includes(message.state)) throw new TercetError('CONFLICT', `It is ${message.state}.`);
      messages.splice(messages.indexOf(message), 1);
      return 'It is deleted.';
    });
  }

  async resendDeadMessages({ queue, limit, cursor, reason }: Api.DeadResend, actor: string) {
    const { rows, nextCursor } = this.#page(this.contents.messages, { queue, state: 'dead', limit, cursor });
    await this.#act('resendDeadMessages', queue, { reason }, actor, () => {
      for (const message of rows) message.state = 'sending';
      return `Resent ${rows.length}.`;
    });
    return { resent: rows.length, nextCursor };
  }

  searchAudit(search: Api.AuditSearch) {
    return answer(() => {
      const { rows, ...page } = this.#page(this.audit, search);
      return { ...page, entries: rows };
    });
  }

  #recorded<Rest extends object>(name: Api.AuditedAction, rest: Rest) {
    return async (action: { reason?: string }, actor: string) =>
      ({ ...(await this.#act(name, '', action, actor, () => 'Done.')), ...rest }) as Omit<
        Api.ActionResult,
        keyof Rest
      > &
        Rest;
  }

  #transaction({ transactionId }: Api.TransactionRef): Api.TransactionView {
    const found = this.contents.transactions.find((each) => each.transactionId === transactionId);
    if (!found) throw new TercetError('NOT_FOUND', `There is no transaction ${transactionId}.`);
    return found;
  }

  #message({ messageId }: Api.MessageRef): Api.MessageView {
    const found = this.contents.messages.find((each) => each.messageId === messageId);
    if (!found) throw new TercetError('NOT_FOUND', `There is no message ${messageId}.`);
    return found;
  }

  /** `all` is oldest first, and a cursor is an index into it. */
  #page<Row extends { createdMs: number } | { atMs: number }>(all: Row[], search: Paging & Partial<Row>) {
    const { limit, cursor = String(all.length), fromMs = 0, toMs = Infinity, ...filters } = search;
    if (!/^\d+$/.test(cursor)) throw new TercetError('INVALID_ARGUMENT', 'The cursor is not from this search.');
    const matches = (row: Row) => {
      const timeMs = 'atMs' in row ? row.atMs : row.createdMs;
      const agrees = ([name, value]: [string, unknown]) => value === undefined || row[name as keyof Row] === value;
      return timeMs >= fromMs && timeMs < toMs && Object.entries(filters).every(agrees);
    };
    const rest = all.slice(0, Number(cursor));
    const rows: Row[] = [];
    for (let scanned = 0; rest.length > 0 && rows.length < limit && scanned < this.scanMax; scanned++) {
      rows.push(...rest.splice(-1).filter(matches));
    }
    return { nowMs: Date.now(), rows, nextCursor: rest.some(matches) ? String(rest.length) : undefined };
  }

  #setPause(name: Api.AuditedAction, action: Api.ServiceAction, actor: string, paused: Api.ServiceView['paused']) {
    return this.#act(name, action.service, action, actor, () => {
      const { services, transactions } = this.contents;
      const known = services.find(({ service }) => service === action.service);
      if (!known?.paused === !paused) return false;
      if (known) known.paused = paused;
      else services.push({ service: action.service, instances: [], paused });
      for (const branch of transactions.flatMap(({ branches }) => branches)) {
        if (branch.service === action.service) branch.paused = paused !== undefined && branch.state !== 'done';
      }
      return `${action.service} is ${paused ? 'paused' : 'resumed'}.`;
    });
  }

  #steer(
    name: Api.AuditedAction,
    action: Api.ScheduleAction,
    actor: string,
    change: Partial<Api.ScheduleView> | undefined,
  ) {
    return this.#act(name, `${action.service}/${action.schedule}`, action, actor, () => {
      const { contents } = this;
      contents.schedules = contents.schedules.flatMap((each) => {
        if (each.schedule !== action.schedule) return each;
        return change ? { ...each, ...change } : [];
      });
      return 'Done.';
    });
  }

  #move(
    name: Api.AuditedAction,
    action: Api.MessageAction,
    actor: string,
    from: Api.MessageRow['state'][],
    to: Api.MessageRow['state'],
    leftAlone = to,
  ) {
    return this.#act(name, action.messageId, action, actor, () => {
      const message = this.#message(action);
      if (message.state === leftAlone) return false;
      if (!from.includes(message.state)) throw new TercetError('CONFLICT', `It is ${message.state}.`);
      message.state = to;
      return `It is now ${to}.`;
    });
  }

  #act(action: Api.AuditedAction, target: string, why: { reason?: string }, actor: string, run: () => string | false) {
    return answer(() => {
      const done = run();
      const outcome = done || 'There was nothing to do.';
      const auditId = String(this.audit.length + 1);
      this.audit.push({ auditId, atMs: Date.now(), actor, action, target, reason: why.reason, outcome });
      return { changed: done !== false, message: outcome };
    });
  }
}

/** Turns a throw into a rejection. */
function answer<T>(make: () => T): Promise<T> {
  return Promise.resolve().then(make);
}

function finish(transaction: Api.TransactionView, branch: Api.BranchView): void {
  Object.assign(branch, { state: 'done', stuck: false, paused: false, dueMs: undefined });
  transaction.stuck = transaction.branches.some(({ stuck }) => stuck);
  if (branch.phase === 'run' || transaction.branches.some(({ state }) => state !== 'done')) return;
  transaction.status = branch.phase === 'confirm' ? 'confirmed' : 'cancelled';
  transaction.finishedMs = Date.now();
}
