// The guarantees, numbered as in docs/guarantees.md. They compare the log, the databases and what the application saw.
import { Codec } from '../../packages/model/codec/codec.js';
import { type Branch, decisionOf, hasReached, type Transaction } from '../../packages/model/transaction/model.js';
import type { Effect } from './database.js';
import type { Fact } from './facts.js';
import { type ServiceName, SERVICES } from './messages.js';
import type { State } from './state.js';
import { nameIn } from './still-clock.js';

const codec = new Codec();

/** All that outlives the processes. */
export class Evidence {
  readonly transactions: readonly Transaction[];
  /** Those of actions. */
  readonly effects: readonly Effect[];
  readonly notices: readonly Effect[];
  readonly #facts: readonly Fact[];

  constructor({ log, shop, bank, facts }: State) {
    this.transactions = log.view.transactions;
    const written = [...shop.effects, ...bank.effects];
    this.effects = written.filter(({ phase }) => phase !== 'notice');
    this.notices = written.filter(({ phase }) => phase === 'notice');
    this.#facts = facts.list;
  }

  facts<Saw extends Fact['saw']>(saw: Saw): Extract<Fact, { saw: Saw }>[] {
    return this.#facts.filter((fact): fact is Extract<Fact, { saw: Saw }> => fact.saw === saw);
  }

  transaction(id: string | undefined): Transaction | undefined {
    return this.transactions.find((transaction) => transaction.id === id);
  }

  decision(id: string | undefined): 'confirm' | 'cancel' | undefined {
    const transaction = this.transaction(id);
    return transaction && decisionOf(transaction.status);
  }

  /** The items of a transaction that have had this effect, in order of commit within each service. */
  items(transactionId: string, phase: Effect['phase']): string[] {
    const effects = this.effects.filter((effect) => effect.transactionId === transactionId && effect.phase === phase);
    return effects.map(({ item }) => item);
  }

  /** The items that are tried, and neither confirmed nor cancelled. */
  frozen(transactionId: string): string[] {
    const ended = [...this.items(transactionId, 'confirm'), ...this.items(transactionId, 'cancel')];
    return this.items(transactionId, 'try').filter((item) => !ended.includes(item));
  }
}

/** Yields what is wrong. */
type Check = (evidence: Evidence) => Iterable<string>;

const GUARANTEES: Record<string, Check> = {
  *'1, one decision'(evidence) {
    for (const { transactionId, phase, item } of evidence.effects) {
      const transaction = evidence.transaction(transactionId);
      const branch = transaction?.branches.find((each) => itemOf(each) === item);
      if (phase === 'try' || !transaction || !branch) continue;
      const decided = isAbandoned(transaction, branch) ? 'cancel' : decisionOf(transaction.status);
      if (phase !== decided) yield `the ${phase} of ${item} ran, and the log has decided on ${decided ?? 'nothing'}`;
    }
    for (const { transactionId } of evidence.facts('attempt failed')) {
      // A cancel of the whole transaction ends the wait too, and nothing can follow it.
      if (evidence.decision(transactionId) === 'cancel') continue;
      const transaction = evidence.transaction(transactionId);
      if (!Object.values(transaction?.attempts ?? {}).includes('abandoned'))
        yield 'an attempt returned its failure before the log had it';
      const abandoned = transaction?.branches.filter((branch) => isAbandoned(transaction, branch)).map(itemOf);
      const left = evidence.frozen(transactionId).find((item) => abandoned?.includes(item));
      if (left) yield `an attempt had failed, and returned before the cancel of ${left}`;
    }
  },

  *'2, log first'(evidence) {
    for (const { transactionId, phase, item } of evidence.effects) {
      const isLogged = evidence.transaction(transactionId)?.branches.some((branch) => itemOf(branch) === item);
      if (!isLogged) yield `the ${phase} of ${item} ran, and the log has no branch with those arguments`;
    }
  },

  *'3 and 4, no confirm without its try, and no partial commit'(evidence) {
    for (const transaction of evidence.transactions) {
      const { id, status, branches } = transaction;
      if (status !== 'prepared' && decisionOf(status) !== 'confirm') continue;
      const live = branches.filter((branch) => !isAbandoned(transaction, branch)).map(itemOf);
      const untried = live.find((item) => !evidence.items(id, 'try').includes(item));
      if (untried) yield `${nameIn(id)} is ${status}, and the try of ${untried} has not committed`;
      const wanted = evidence.facts('body returned').find(({ transactionId }) => transactionId === id)?.items;
      if (wanted?.toSorted().join() !== live.toSorted().join())
        yield `${nameIn(id)} is ${status} with [${live.join()}], and its body counts on [${wanted?.join()}]`;
    }
  },

  *'5 and 6, exactly one effect'(evidence) {
    for (const transactionId of new Set(evidence.effects.map((effect) => effect.transactionId))) {
      const tried = evidence.items(transactionId, 'try');
      const ended = [...evidence.items(transactionId, 'confirm'), ...evidence.items(transactionId, 'cancel')];
      if (new Set(tried).size < tried.length) yield `a try ran twice: ${tried.join()}`;
      if (new Set(ended).size < ended.length) yield `phase two ran twice for one try: ${ended.join()}`;
      const untried = ended.find((item) => !tried.includes(item));
      if (untried) yield `phase two ran for ${untried}, which was never tried`;
    }
  },

  *'7, the caller is never misled'(evidence) {
    for (const { task, until, told } of evidence.facts('transaction ended')) {
      if ('code' in told) {
        const own = evidence.facts('body began').filter((began) => began.task === task);
        const isConfirmed = own.some(({ transactionId }) => evidence.decision(transactionId) === 'confirm');
        if (isConfirmed && told.code !== 'OUTCOME_UNKNOWN') yield `${task} failed with ${told.code}, and is confirmed`;
        continue;
      }
      const { transactionId, items } = told.value;
      const transaction = evidence.transaction(transactionId);
      const holds = until === 'prepared' ? transaction?.holdUntilMs : evidence.decision(transactionId) === 'confirm';
      if (!holds) yield `${task} was told of success, and the log has ${transaction?.status ?? 'nothing'}`;
      const left =
        until === 'settled' && items.find((item) => !evidence.items(transactionId, 'confirm').includes(item));
      if (left) yield `${task} was told that all is settled, before the confirm of ${left}`;
    }
    for (const { task, decision, told } of evidence.facts('decision ended')) {
      if ('value' in told && evidence.decision(told.value) !== decision)
        yield `${task} was told that its ${decision} holds, and the log does not say so`;
    }
    for (const { task, status } of evidence.facts('status')) {
      if (status !== 'confirmed') yield `${task} was told that all is settled, and then that it is ${status}`;
    }
  },

  *'8, a key runs once'(evidence) {
    const runs = evidence.facts('body began').filter(({ key }) => key !== undefined);
    const isOver = ({ transactionId }: (typeof runs)[number]): boolean =>
      evidence.transaction(transactionId)?.status === 'cancelled';
    const firstRuns = runs.filter(({ mayRetry }) => !mayRetry);
    if (firstRuns.length > 1 || runs.filter((run) => !isOver(run)).length > 1)
      yield `its body ran for ${runs.map(({ task }) => task).join(' and for ')}`;
    const successes = evidence.facts('transaction ended').filter(({ told }) => 'value' in told);
    if (new Set(successes.map(({ told, fingerprint }) => JSON.stringify([told, fingerprint]))).size > 1)
      yield 'two callers succeeded with one key, and their results or their fingerprints differ';
  },

  *'9, nothing unfinished is dropped, and phase two is in order'(evidence) {
    for (const transaction of evidence.transactions) {
      const { id, status } = transaction;
      const [left] = hasReached(status, 'settled') ? evidence.frozen(id) : [];
      if (left) yield `${nameIn(id)} is ${status}, and ${left} is still reserved`;
      for (const service of SERVICES) {
        const order = orderOf(transaction, service);
        const inOrder = (phase: Effect['phase']): number[] =>
          evidence.items(id, phase).flatMap((item) => (order.includes(item) ? [order.indexOf(item)] : []));
        if (!isAscending(inOrder('confirm'))) yield `${service}'s confirms ran out of order`;
        if (!isAscending(inOrder('cancel').reverse())) yield `${service}'s cancels did not run in reverse`;
      }
    }
  },

  *'of extend, that a hold lasts as long as its caller was told'(evidence) {
    for (const { task, told } of evidence.facts('extend ended')) {
      if ('code' in told) continue;
      const { transactionId, expiresMs } = told.value;
      const { holdUntilMs = 0, reason, decidedMs = 0 } = evidence.transaction(transactionId) ?? {};
      const endMs = reason?.kind === 'timeout' ? decidedMs : holdUntilMs;
      if (!(endMs >= expiresMs)) yield `${task} was told ${expiresMs} ms, and the hold ends at ${endMs} ms`;
    }
  },

  *'of a value, that every confirm gets the one that was decided'(evidence) {
    const confirmed = evidence.facts('decision ended').filter(({ decision }) => decision === 'confirm');
    const values = [
      ...confirmed.flatMap(({ told, value }) => ('value' in told ? [value] : [])),
      ...evidence.effects.flatMap(({ phase, value }) => (phase === 'confirm' ? [value] : [])),
    ];
    if (new Set(values).size > 1) yield `callers and confirms went by different ones: ${values.map(String).join()}`;
  },

  *'of onSettled, that one message follows the last confirm or cancel'(evidence) {
    for (const { transactionId: id, wantsNotice } of evidence.facts('body began')) {
      const topics = evidence.notices.filter(({ transactionId }) => transactionId === id).map(({ item }) => item);
      const status = evidence.transaction(id)?.status ?? 'trying';
      if (wantsNotice && !evidence.transaction(id)) yield 'its body began, and the log does not know that one is owed';
      if (topics.length > 1) yield `it was published ${topics.length} times`;
      if (topics.length === 0 && wantsNotice && hasReached(status, 'settled')) yield `it is ${status}, with no message`;
      if (topics.length === 0) continue;
      if (topics[0] !== decisionOf(status)) yield `the message says ${topics[0]}, and the log has ${status}`;
      const [left] = evidence.frozen(id);
      if (left) yield `it was published while ${left} is still reserved`;
    }
  },
};

export function violationIn(state: State): string | undefined {
  const evidence = new Evidence(state);
  for (const [name, check] of Object.entries(GUARANTEES)) {
    for (const problem of check(evidence)) return `guarantee ${name}: ${problem}`;
  }
  return undefined;
}

/** For a state that was reached with no fault, and in no time. Without it, to cancel everything would pass. */
export function needlessFailureIn(state: State): string | undefined {
  for (const { task, told } of new Evidence(state).facts('transaction ended')) {
    if ('code' in told) return `no failure without a cause: ${task} failed with ${told.code}`;
  }
  return undefined;
}

/** What no one state can show: that a write took back what was decided. */
export function violationBetween(before: State, after: State): string | undefined {
  const later = new Evidence(after);
  for (const { id, status, attempts = {}, holdUntilMs = Infinity } of before.log.view.transactions) {
    const now = later.transaction(id);
    if (decisionOf(status) && decisionOf(status) !== later.decision(id))
      return `guarantee 1, one decision: ${nameIn(id)} was ${status}, and is now ${now?.status}`;
    if (Object.entries(attempts).some(([position, fate]) => now?.attempts?.[position] !== fate))
      return `guarantee 1, one decision: an attempt of ${nameIn(id)} has changed its fate`;
    const isKept = now && now.status !== status && decisionOf(now.status) === 'confirm' && status === 'prepared';
    const keptMs = isKept ? now.decidedMs : now?.holdUntilMs !== holdUntilMs ? now?.extendedMs : undefined;
    if (keptMs !== undefined && keptMs >= holdUntilMs)
      return `guarantee of a hold, that it ends: ${nameIn(id)} was extended or confirmed after its end`;
  }
  return undefined;
}

export function itemOf({ payload }: Branch): string {
  return (codec.decode(Buffer.from(payload, 'base64')) as [string])[0];
}

function isAbandoned({ attempts = {} }: Transaction, { position }: Branch): boolean {
  return Object.entries(attempts).some(([at, fate]) => fate === 'abandoned' && position.startsWith(`${at}.`));
}

/** An abandoned attempt's cancels come before the decision, and so are in no order with the rest. */
function orderOf(transaction: Transaction, service: ServiceName): string[] {
  return transaction.branches.filter((each) => each.service === service && !isAbandoned(transaction, each)).map(itemOf);
}

function isAscending(numbers: readonly number[]): boolean {
  return numbers.every((number, index) => index === 0 || numbers[index - 1]! < number);
}
