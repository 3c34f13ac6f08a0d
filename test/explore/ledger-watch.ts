import type { LogRecord } from '../../packages/coordinator/store/port.js';
import type { Ledger } from '../../packages/coordinator/transactions/ledger.js';
import type { TransactionEngine } from '../../packages/coordinator/transactions/transaction-engine.js';
import type { Transaction } from '../../packages/model/transaction/model.js';
import type { CoordinatorInput, LogCall, LogReply, OutcomeMessage } from './messages.js';
import { canonical, including, type Unique, unique } from './values.js';

/** The ways into the ledger. */
const METHODS = ['update', 'refresh', 'create', 'park', 'parkNew'] as const;

export interface LedgerView {
  /** The changes that wait in it, in order. They are closures, so each is known by the input that brought it. */
  readonly ledgerCalls: readonly string[];
  /** The last durable state of each transaction that its cache, or a waiting request, may hold. */
  readonly remembered: readonly Unique<{ readonly state: string; readonly cachedVersion: number | undefined }>[];
  /** Those since the last durable state, which a waiting request counts towards a provisional answer. */
  readonly outcomesAwaited: readonly Unique<OutcomeMessage>[];
}

interface Call {
  readonly method: (typeof METHODS)[number];
  readonly id: string;
  readonly cause: string;
  /** Whose key an insert takes, what a parked change waits for, or the time that a parked begin was told. */
  readonly terms: string;
  isInBatch: boolean;
  /** An insert that has lost a race is not tried again. */
  isSpent: boolean;
}

/** Works out what a ledger holds, which is private, from what goes in and what comes out. */
export class LedgerWatch {
  readonly #calls = new Set<Call>();
  readonly #durable = new Map<string, { readonly transaction: Transaction; readonly version: number }>();
  /** The last that the log has told of. */
  readonly #versions = new Map<string, number>();
  #ledger: Ledger | undefined;
  #outcomesAwaited: Unique<OutcomeMessage>[] = [];
  #cause = '';
  #tick = 0;
  #hasJustRead = false;

  get isIdle(): boolean {
    return this.#calls.size === 0;
  }

  get hasParked(): boolean {
    return [...this.#calls].some(({ method, isInBatch }) => method.startsWith('park') && !isInBatch);
  }

  watch({ ledger, dispatcher }: TransactionEngine): void {
    this.#ledger = ledger;
    for (const method of METHODS) {
      const original = ledger[method].bind(ledger) as (...args: unknown[]) => Promise<never>;
      ledger[method] = (id: string, ...args: unknown[]) => {
        const terms = method === 'parkNew' ? `at ${this.#tick}` : args.filter((arg) => typeof arg === 'string').join();
        const call = { method, id, cause: this.#cause, terms, isInBatch: false, isSpent: false };
        const ended = (): boolean => this.#calls.delete(call);
        this.#calls.add(call);
        const result = original(id, ...args);
        result.then(ended, ended);
        return result;
      };
    }
    const deliver = dispatcher.deliver.bind(dispatcher);
    dispatcher.deliver = (transaction) => {
      this.#durable.set(transaction.id, { transaction, version: this.#versions.get(transaction.id)! });
      this.#outcomesAwaited = [];
      deliver(transaction);
    };
  }

  noteInput(input: Unique<CoordinatorInput>, tick: number): void {
    this.#tick = tick;
    const isTelling = input.kind === 'request' || input.kind === 'outcome' || input.kind === 'breakStream';
    this.#cause = isTelling ? String(input.number) : input.kind;
    this.#hasJustRead = input.kind === 'logReply' && input.to.kind === 'read';
    if (input.kind === 'outcome' && this.#ledger!.lastKnown(input.of.work.transactionId)?.status === 'confirming') {
      this.#outcomesAwaited = including(this.#outcomesAwaited, input);
    }
    if (input.kind !== 'logReply') return;
    for (const { id, version } of recordsIn(input)) this.#versions.set(id, version);
    const written = input.to.kind === 'write' ? input.to.writes.map(({ id }) => id) : [];
    for (const call of this.#calls) {
      const isInsert = call.method === 'create' || call.method === 'parkNew';
      call.isSpent ||= isInsert && call.isInBatch && written.includes(call.id);
    }
  }

  noteLogCall(logCall: LogCall): void {
    if (logCall.kind === 'findKeys') return;
    const calls = [...this.#calls];
    // What came during a batch's read is too late for its write.
    if (logCall.kind === 'write' && this.#hasJustRead && calls.some(({ isInBatch }) => isInBatch)) return;
    const ids = logCall.kind === 'read' ? logCall.ids : logCall.writes.map(({ id }) => id);
    for (const call of calls) call.isInBatch = !call.method.startsWith('park') || ids.includes(call.id);
  }

  /** With no request waiting for a change, only the cache holds states. */
  noteNoWaits(): void {
    this.#outcomesAwaited = [];
    for (const id of this.#durable.keys()) if (!this.#ledger!.knows(id)) this.#durable.delete(id);
  }

  view(): LedgerView {
    const remembered = [...this.#durable.keys()].sort().map((id) => {
      const { transaction, version } = this.#durable.get(id)!;
      const cachedVersion = this.#ledger!.knows(id) ? version : undefined;
      return unique({ state: canonical(JSON.stringify(transaction)), cachedVersion });
    });
    const ledgerCalls = [...this.#calls].map((call) => Object.values(call).join());
    return { ledgerCalls, remembered, outcomesAwaited: this.#outcomesAwaited };
  }
}

function recordsIn({ to, value = [] }: LogReply): readonly LogRecord[] {
  if (to.kind === 'write') return to.writes.filter(({ id }) => value.includes(id));
  return to.kind === 'read' ? (value as LogRecord[]) : [];
}
