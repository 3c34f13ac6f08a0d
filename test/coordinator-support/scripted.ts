// Both ends of the protocol by hand, for tests that must choose each request and each outcome.
import type { Engine } from '../../packages/coordinator/engine.js';
import { decode } from '../../packages/coordinator/transactions/encoding.js';
import { toWrite } from '../../packages/coordinator/transactions/records.js';
import type { Log } from '../../packages/coordinator/store/port.js';
import type { TercetError } from '../../packages/kit/errors.js';
import { newTransactionId } from '../../packages/model/ids.js';
import type * as messages from '../../packages/model/rpc/index.js';
import { systemEnvironment } from '../../packages/kit/system.js';
import type { Transaction } from '../../packages/model/transaction/model.js';
import type { Channel, Transport } from '../../packages/model/rpc/transport.js';

const INITIATOR = 'shop';
const DATABASE = '00000000000000db';
const ACTION = 'reserve';
const LOAD_BATCH = 500;
const NEVER_MS = 2 ** 50;

export const newId = (): string => newTransactionId(systemEnvironment());

/** A test service's database is named after it, so that branches on different services do not queue. */
const databaseOf = (service: string): string => (Buffer.from(service).toString('hex') + DATABASE).slice(0, 16);

/** An initiator. Each transaction has at most one branch for each position from 1. */
export class Caller {
  constructor(private readonly engine: Pick<Engine, 'handle'>) {}

  async begin(options: Partial<messages.BeginRequest> = {}): Promise<string> {
    const request = { op: 'begin', transactionId: newId(), service: INITIATOR, timeoutMs: 60_000, ...options } as const;
    return (await this.engine.handle(request)).transactionId;
  }

  register(transactionId: string, { service = 'stock', position = '1', payload = Buffer.from('x') } = {}) {
    const branch = { position, service, action: ACTION, database: databaseOf(service), payload, digest: 'digest' };
    return this.engine.handle({ op: 'register', transactionId, ...branch });
  }

  commit(transactionId: string, { tries = ['1'], waitMs = 0, holdMs = undefined as number | undefined } = {}) {
    const used = { tries, calls: [], attempts: [] };
    const request = { transactionId, service: INITIATOR, used, holdMs, reportWaitMs: 0, waitMs };
    return this.engine.handle({ op: 'commit', ...request });
  }

  cancel(ref: string) {
    const reason = { kind: 'operator', service: INITIATOR, message: 'asked for' } as const;
    return this.engine.handle({ op: 'decide', ref, service: INITIATOR, decision: 'cancel', reason, waitMs: 0 });
  }

  show(transactionId: string) {
    return this.engine.handle({ op: 'show', transactionId });
  }

  untilSettled(ref: string, waitMs = 30_000) {
    return this.engine.handle({ op: 'status', ref, service: INITIATOR, until: 'settled', waitMs });
  }

  /** Begins a transaction and registers a branch on each service. */
  async tried(services = ['stock'], options: Partial<messages.BeginRequest> = {}): Promise<string> {
    const id = await this.begin(options);
    for (const [index, service] of services.entries()) await this.register(id, { service, position: `${index + 1}` });
    return id;
  }

  async committed(services = ['stock'], options: Partial<messages.BeginRequest> = {}): Promise<string> {
    const id = await this.tried(services, options);
    await this.commit(id, { tries: services.map((_, index) => `${index + 1}`) });
    return id;
  }
}

interface ParticipantOptions {
  service?: string;
  capacity?: number;
  /** `hold` leaves the answer to the test. */
  answers?: 'done' | 'failed' | 'hold';
  instance?: string;
  /** What else it says of itself. */
  hello?: Partial<messages.Hello>;
  onWork?: (work: messages.Work) => void;
}

export class Participant {
  answers: NonNullable<ParticipantOptions['answers']>;
  /** All the work that it was ever sent. */
  readonly received: messages.Work[] = [];
  readonly held = new Set<messages.Work>();
  mostHeld = 0;
  welcomed = false;
  endedBy: TercetError | undefined;
  readonly #channel: Channel<messages.ParticipantFrame>;
  readonly #hello: messages.Hello;

  constructor(
    coordinator: Pick<Transport, 'connect'>,
    { service = 'stock', capacity = 256, answers = 'done', instance, hello, onWork }: ParticipantOptions = {},
  ) {
    this.answers = answers;
    this.#channel = coordinator.connect({
      frame: ({ welcome, work }) => {
        this.welcomed ||= welcome !== undefined;
        for (const item of work) {
          this.#take(item);
          onWork?.(item);
        }
      },
      closed: (cause) => (this.endedBy = cause),
    });
    this.#hello = { service, database: databaseOf(service), actions: [ACTION], capacity, instance, ...hello };
    this.#channel.send({ hello: this.#hello, requests: [], outcomes: [] });
  }

  get transactionIds(): string[] {
    return this.received.map(({ transactionId }) => transactionId);
  }

  /** By default, answers all that it holds. */
  answer(kind: messages.Outcome['kind'] = 'done', work = [...this.held]): void {
    const outcomes = work.map(({ workId }) => ({ workId, kind, message: 'out of order', delayMs: 0 }));
    for (const item of work) this.held.delete(item);
    this.#channel.send({ requests: [], outcomes });
  }

  takeNoMore(): void {
    this.#channel.send({ hello: { ...this.#hello, capacity: 0 }, requests: [], outcomes: [] });
  }

  close(): void {
    this.#channel.close();
  }

  #take(work: messages.Work): void {
    this.received.push(work);
    this.mostHeld = Math.max(this.mostHeld, this.held.add(work).size);
    if (this.answers !== 'hold') this.answer(this.answers);
  }
}

/** A transaction with one confirm that has been due since `dueMs`. */
export function awaitingConfirm(
  dueMs: number,
  { service = 'stock', stuck = false, payload = 'eA==' } = {},
): Transaction {
  return {
    id: newId(),
    kind: 'tcc',
    service: INITIATOR,
    status: 'confirming',
    createdMs: dueMs,
    deadlineMs: dueMs + 60_000,
    branches: [{ position: '1', service, action: ACTION, database: databaseOf(service), payload, digest: 'digest' }],
    work: [{ branch: 0, phase: 'confirm', dueMs, stuckAtMs: NEVER_MS, ...(stuck && { stuck, failures: 10 }) }],
  };
}

/** Puts transactions straight into the log. */
export async function load(log: Log, transactions: readonly Transaction[]): Promise<void> {
  for (let start = 0; start < transactions.length; start += LOAD_BATCH) {
    const writes = transactions.slice(start, start + LOAD_BATCH).map((each) => toWrite(undefined, each));
    if ((await log.write(writes)).size < writes.length) throw new Error('The log refused a new transaction');
  }
}

/** What the log holds, read with no coordinator's help, since asking one also recovers the transaction. */
export async function stored(log: Log, id: string): Promise<Transaction | undefined> {
  const [record] = await log.read([id]);
  return record && (decode(record) as Transaction);
}

export function times<T>(count: number, make: (index: number) => T): T[] {
  return Array.from({ length: count }, (_, index) => make(index));
}
