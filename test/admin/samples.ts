// What the in-memory backend holds when it is full: one of everything that an operator can meet.
import type {
  BranchView,
  Cause,
  DeadLetter,
  MessageView,
  Payload,
  SagaStepView,
  ScheduleView,
  ServiceView,
  TransactionView,
  WaitingWork,
} from '../../packages/admin-api/contract.js';
import { transactionIdPrefix } from '../../packages/model/ids.js';

const SAMPLE_MS = Date.UTC(2025, 0, 31, 9);
const MINUTE_MS = 60_000;
const DATABASE = '0123456789abcdef';

/** Markup, a terminal escape and a mark that reverses text. */
export const UNRULY = '<b>bold</b>\u001b[31m\u202e&amp;';

export interface Contents {
  transactions: TransactionView[];
  messages: MessageView[];
  services: ServiceView[];
  waiting: WaitingWork[];
  schedules: ScheduleView[];
  causes: Cause[];
  letters: DeadLetter[];
}

export function noContents(): Contents {
  return { transactions: [], messages: [], services: [], waiting: [], schedules: [], causes: [], letters: [] };
}

export function sampleId(minute: number): string {
  return transactionIdPrefix(SAMPLE_MS + minute * MINUTE_MS) + String(minute).padStart(24, '0');
}

export const IDS = {
  confirmed: sampleId(1),
  stuck: sampleId(2),
  cancelled: sampleId(3),
  saga: sampleId(4),
  trying: sampleId(5),
};

function readable(value: unknown): Payload {
  const text = JSON.stringify(value);
  return { form: 'readable', text, truncated: false, bytes: Buffer.byteLength(text) };
}

function branch(position: string, service: string, action: string, rest: Partial<BranchView> = {}): BranchView {
  const untouched = { state: 'registered', stuck: false, paused: false, failures: 0 } as const;
  const args = readable([{ account: 'A-1', cents: 500 }]);
  return { position, service, action, database: DATABASE, arguments: args, ...untouched, ...rest };
}

function step(stage: number, name: string, state: SagaStepView['state'], rest: Partial<SagaStepView> = {}) {
  return { name, service: 'tickets', stage, state, pointOfNoReturn: false, stuck: false, failures: 0, ...rest };
}

export function sampleTransaction(minute: number, rest: Partial<TransactionView> = {}): TransactionView {
  const createdMs = SAMPLE_MS + minute * MINUTE_MS;
  return {
    transactionId: sampleId(minute),
    kind: 'tcc',
    service: 'bank-a',
    key: `order-${minute}`,
    status: 'trying',
    stuck: false,
    nowMs: createdMs,
    createdMs,
    deadlineMs: createdMs + MINUTE_MS,
    branches: [branch('1', 'bank-a', 'debit')],
    scopes: [],
    timeline: [{ type: 'started', atMs: createdMs, text: 'Started.' }],
    ...rest,
  };
}

export function sampleMessage(minute: number, state: MessageView['state'], rest: Partial<MessageView> = {}) {
  const createdMs = SAMPLE_MS + minute * MINUTE_MS;
  return {
    messageId: `message-${minute}`,
    queue: 'accounting',
    service: 'payments',
    state,
    businessType: 'payment',
    businessKey: `payment-${minute}`,
    sendCount: state === 'prepared' ? 0 : 3,
    nowMs: createdMs,
    createdMs,
    updatedMs: createdMs,
    body: readable({ cents: 500 }),
    dataType: 'application/json',
    fields: [{ name: 'region', value: 'north' }],
    version: 1,
    ...rest,
  } satisfies MessageView;
}

export function sampleContents(): Contents {
  const debited = branch('1', 'bank-a', 'debit', { phase: 'confirm', state: 'done' });
  const failing = { phase: 'confirm', state: 'waiting', stuck: true, failures: 10 } as const;
  const instance = { coordinatorId: 'c1', database: DATABASE, connectedMs: SAMPLE_MS };
  const lastError = 'the account B-7 is locked';
  const timetable = { cron: '0 2 * * *', timeZone: 'Europe/Berlin', missed: 'all', overlap: true } as const;
  const overdue = { nextMs: SAMPLE_MS, waitsFor: 'instance' } as const;
  const cause = { count: { count: 1, capped: false }, stuck: 1, sinceMs: SAMPLE_MS, causeId: '0123456789abcdef' };
  const letter = { ref: '7', key: UNRULY, error: UNRULY, failures: 16, sinceMs: SAMPLE_MS, behind: 2 };
  return {
    causes: [
      { subject: 'transactions', kind: 'failing', service: 'bank-b', action: 'credit', error: UNRULY, ...cause },
    ],
    letters: [{ place: 'inbox', state: 'dead', service: 'stock', topic: 'order.paid', ...letter }],
    schedules: [{ service: 'bank-a', schedule: 'settlement', saga: UNRULY, ...timetable, ...overdue }],
    transactions: [
      sampleTransaction(1, { status: 'confirmed', finishedMs: SAMPLE_MS + MINUTE_MS + 20, branches: [debited] }),
      sampleTransaction(2, {
        status: 'confirming',
        stuck: true,
        branches: [debited, branch('2.1', 'bank-b', 'credit', { ...failing, lastError, dueMs: SAMPLE_MS })],
        scopes: [{ position: '2', type: 'call', state: 'reported' }],
        timeline: [
          { type: 'started', atMs: SAMPLE_MS + 2 * MINUTE_MS, text: 'Started.' },
          { type: 'decided', text: 'Decided to confirm.' },
          { type: 'stuck', position: '2.1', text: `Failed 10 times: ${lastError}` },
        ],
      }),
      sampleTransaction(3, {
        status: 'cancelled',
        key: UNRULY,
        reason: { kind: 'error', service: 'bank-a', action: 'debit', message: UNRULY },
        branches: [
          branch('1.1', 'bank-a', 'debit', { phase: 'cancel', state: 'done', arguments: readable([UNRULY]) }),
          branch('2', 'cards', 'hold', { phase: 'cancel', state: 'done', arguments: { form: 'encrypted', bytes: 80 } }),
        ],
        scopes: [{ position: '1', type: 'attempt', state: 'abandoned' }],
      }),
      sampleTransaction(4, {
        kind: 'saga',
        service: 'tickets',
        key: 'order-2',
        deadlineMs: undefined,
        branches: [
          branch('1', 'tickets', 'lock', { phase: 'run', state: 'done' }),
          branch('2', 'wallet', 'pay', { phase: 'run', state: 'waiting', dueMs: SAMPLE_MS + 4 * MINUTE_MS }),
        ],
        saga: {
          name: 'buy-ticket',
          input: { form: 'redacted', bytes: 42 },
          steps: [
            step(0, 'lock', 'done', { position: '1', result: readable({ seat: 12 }) }),
            step(1, 'pay', 'running', { position: '2', service: 'wallet', pointOfNoReturn: true }),
            step(2, 'hand-over', 'pending'),
          ],
        },
      }),
      sampleTransaction(5),
    ],
    messages: [
      sampleMessage(1, 'acknowledged'),
      sampleMessage(2, 'dead', {
        businessKey: UNRULY,
        lastError: UNRULY,
        fields: [{ name: UNRULY, value: UNRULY }],
        body: { form: 'readable', text: `${UNRULY}\nState  sent`, truncated: true, bytes: 100_000 },
      }),
      sampleMessage(3, 'dead', { body: { form: 'redacted', bytes: 13 } }),
      sampleMessage(4, 'dead', { queue: 'stock' }),
      sampleMessage(5, 'sending'),
      sampleMessage(6, 'prepared'),
    ],
    services: [
      { service: 'bank-a', instances: [{ ...instance, instanceId: 'a1', actions: ['debit', 'credit'] }] },
      { service: 'bank-b', instances: [{ ...instance, instanceId: 'b1', actions: ['credit', UNRULY] }] },
      { service: 'wallet', instances: [] },
    ],
    waiting: [
      {
        service: 'wallet',
        action: 'pay',
        database: DATABASE,
        transactions: { count: 1_000, capped: true },
        sinceMs: SAMPLE_MS + 4 * MINUTE_MS,
        oldestTransactionId: IDS.saga,
      },
    ],
  };
}
