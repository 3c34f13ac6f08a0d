import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ERROR_CODES, TercetError } from '../kit/errors.js';
import { FRAME_ITEMS_MAX, HOLD_MAX_MS } from '../model/limits.js';
import { type Answer, type CoordinatorFrame, type Outcome, type Request, STATUSES } from '../model/rpc/index.js';
import {
  decodeCoordinatorFrame,
  decodeParticipantFrame,
  encodeCoordinatorFrame,
  encodeParticipantFrame,
} from './frames.js';
import * as wire from './generated/tercet/v1/coordinator.js';

const RUNS = { seed: 7091, numRuns: 300 };

const { constantFrom: anyOf } = fc;
const record = <T>(model: { [K in keyof T]: fc.Arbitrary<T[K]> }) => fc.record(model, { noNullPrototype: true });
const maybe = <T>(value: fc.Arbitrary<T>) => fc.option(value, { nil: undefined, freq: 3 });
const few = <T>(value: fc.Arbitrary<T>) => fc.array(value, { maxLength: 4 });
const text = fc.oneof(fc.string({ unit: 'binary' }), anyOf('', '\ufeffkey', '\0'));
const bytes = fc.uint8Array().map((array) => Buffer.from(array));
const ms = fc.oneof(fc.maxSafeInteger(), anyOf(0, -1, HOLD_MAX_MS, 1_800_000_000_000));
const id = fc.maxSafeNat();
const flag = fc.boolean();
const status = anyOf(...STATUSES);
const phase = anyOf('confirm', 'cancel');
const workPhase = anyOf('confirm', 'cancel', 'run', 'resolve');
const stepMarks = { name: text, withPrevious: flag, signal: flag, pointOfNoReturn: flag };
const ref = fc.oneof(text, record({ key: text }));
const used = record({ tries: few(text), calls: few(text), attempts: few(text) });
const reason = record({
  kind: anyOf('error', 'timeout', 'operator'),
  service: text,
  action: maybe(text),
  message: text,
  by: maybe(record({ kind: anyOf('service', 'operator'), name: text })),
  name: maybe(text),
  payload: maybe(bytes.map((buffer) => buffer.toString('base64'))),
});
const onSettled = maybe(record({ database: text, confirmed: maybe(text), cancelled: maybe(text) }));
const at = { transactionId: text, position: text };
const branch = { position: text, service: text, action: text, database: text };

const request: fc.Arbitrary<Request> = fc.oneof(
  record({
    op: anyOf('begin'),
    transactionId: text,
    service: text,
    timeoutMs: ms,
    key: maybe(text),
    fingerprint: maybe(text),
    retryCancelled: flag,
    onSettled,
  }),
  record({
    op: anyOf('startSaga'),
    transactionId: text,
    service: text,
    name: text,
    steps: few(
      record({
        ...stepMarks,
        service: text,
        handler: text,
        database: maybe(text),
        timeoutMs: maybe(ms),
        signalFrom: maybe(few(text)),
        retry: maybe(record({ attempts: id, baseMs: maybe(ms), capMs: maybe(ms) })),
      }),
    ),
    input: bytes,
    timeoutMs: maybe(ms),
    key: maybe(text),
    fingerprint: maybe(text),
    retryCancelled: flag,
    onSettled,
    waitMs: ms,
  }),
  record({ op: anyOf('signal'), ref, service: text, step: text, value: bytes }),
  record({
    op: anyOf('register'),
    transactionId: text,
    ...branch,
    payload: bytes,
    digest: text,
    takesValue: maybe(flag),
    keyNames: few(text),
    delivery: maybe(text),
  }),
  record({ op: anyOf('report'), ...at, used, answered: maybe(flag), delivery: maybe(text) }),
  record({ op: anyOf('explain'), ...at, reason }),
  record({ op: anyOf('endAttempt'), ...at, keep: flag, waitMs: ms }),
  record({
    op: anyOf('commit'),
    transactionId: text,
    service: text,
    used,
    result: maybe(bytes),
    holdMs: maybe(ms),
    reportWaitMs: ms,
    waitMs: ms,
  }),
  record({
    op: anyOf('decide'),
    ref,
    service: text,
    decision: phase,
    reason: maybe(reason),
    failedAt: maybe(text),
    value: maybe(record({ payload: bytes, digest: text })),
    waitMs: ms,
  }),
  record({ op: anyOf('extend'), ref, service: text, holdMs: ms }),
  record({ op: anyOf('status'), ref, service: text, until: maybe(anyOf('sealed', 'decided', 'settled')), waitMs: ms }),
  record({ op: anyOf('unfinished'), transactionIds: few(text) }),
  record({ op: anyOf('recall'), service: text, line: text, count: id }),
  record({ op: anyOf('show'), transactionId: text }),
  record({ op: anyOf('list'), status: maybe(status), stuckOnly: flag, before: maybe(text), limit: ms }),
);

const outcome: fc.Arbitrary<Outcome> = fc.oneof(
  record({ workId: id, kind: anyOf('done'), result: maybe(bytes), valueUnread: maybe(flag) }),
  record({ workId: id, kind: anyOf('failed', 'rejected'), message: text }),
  record({ workId: id, kind: anyOf('deferred'), delayMs: ms, line: maybe(text), retryLater: maybe(flag) }),
);

const summary = {
  transactionId: text,
  kind: text,
  service: text,
  key: maybe(text),
  status,
  stuck: flag,
  createdMs: ms,
};
const branchDetail = record({
  ...branch,
  phase: maybe(workPhase),
  step: maybe(record({ ...stepMarks, succeeded: flag })),
  state: anyOf('registered', 'blocked', 'waiting', 'running', 'done'),
  failures: id,
  lastError: maybe(text),
  dueMs: maybe(ms),
});

const openStep = record({
  name: text,
  service: text,
  compensating: flag,
  waitsFor: anyOf('signal', 'retry'),
  untilMs: maybe(ms),
  lastError: maybe(text),
});

const answer: fc.Arbitrary<Answer> = fc.oneof(
  record({
    id,
    op: anyOf('begin', 'startSaga', 'signal', 'register', 'report', 'explain', 'commit', 'decide', 'extend', 'status'),
    reply: record({
      transactionId: text,
      status,
      stuck: flag,
      reason: maybe(reason),
      remainingMs: ms,
      saga: maybe(text),
      result: maybe(bytes),
      valueUnread: maybe(flag),
      publishing: maybe(flag),
      explanation: maybe(reason),
      steps: maybe(fc.array(openStep, { minLength: 1, maxLength: 2 })),
    }),
  }),
  record({ id, op: anyOf('endAttempt'), reply: record({ settled: flag, remainingMs: ms }) }),
  record({ id, op: anyOf('recall'), reply: record({ found: id }) }),
  record({ id, op: anyOf('unfinished'), reply: record({ transactionIds: few(text) }) }),
  record({
    id,
    op: anyOf('show'),
    reply: record({
      ...summary,
      reason: maybe(reason),
      deadlineMs: ms,
      branches: few(branchDetail),
      valueBytes: maybe(id),
      onSettled,
      saga: maybe(text),
    }),
  }),
  record({ id, op: anyOf('list'), reply: record({ transactions: few(record(summary)) }) }),
  record({
    id,
    error: fc
      .tuple(anyOf(...ERROR_CODES), text, record({ transactionId: maybe(text), reason: maybe(reason) }))
      .map((parts) => new TercetError(...parts)),
  }),
);

const work = record({
  workId: id,
  ...at,
  action: text,
  phase: workPhase,
  payload: bytes,
  remainingMs: ms,
  timeoutMs: ms,
  step: maybe(record({ name: text, resultMaxBytes: id })),
  foreground: maybe(flag),
  value: maybe(bytes),
  reason: maybe(reason),
  notice: maybe(record({ topic: text, key: maybe(text), reason: maybe(reason), isSaga: flag })),
});

/** An empty payload decodes to a plain Uint8Array, and any other to a Buffer. */
expect.addEqualityTesters([
  (a, b) => (a instanceof Uint8Array && b instanceof Uint8Array ? Buffer.compare(a, b) === 0 : undefined),
]);

const requestsOf = (...requests: wire.Question[]) =>
  decodeParticipantFrame(wire.ParticipateRequest.encode({ hello: undefined, requests, outcomes: [] }).finish())
    .requests;
const answersOf = (...answers: wire.Answer[]) =>
  decodeCoordinatorFrame(wire.ParticipateResponse.encode({ welcome: undefined, answers, work: [] }).finish()).answers;

test("a participant's frame arrives as it left", () => {
  const hello = record({
    service: text,
    database: maybe(text),
    actions: few(text),
    steps: few(text),
    capacity: id,
    connections: maybe(id),
    externalActions: few(text),
    externalSteps: few(text),
    features: few(text),
  });
  const frames = record({ hello: maybe(hello), requests: few(record({ id, request })), outcomes: few(outcome) });
  fc.assert(
    fc.property(frames, (frame) => void expect(decodeParticipantFrame(encodeParticipantFrame(frame))).toEqual(frame)),
    RUNS,
  );
});

test("a coordinator's frame arrives as it left", () => {
  const frames = record({
    welcome: maybe(record({ logId: text, features: few(text) })),
    answers: few(answer),
    work: few(work),
  });
  fc.assert(
    fc.property(frames, (frame) => void expect(decodeCoordinatorFrame(encodeCoordinatorFrame(frame))).toEqual(frame)),
    RUNS,
  );
});

test.each([
  [1.6, 2],
  [-1500.4, -1500],
  [-0.2, 0],
  [Infinity, Number.MAX_SAFE_INTEGER],
  [NaN, -1],
])('%d ms travels as %d', (remainingMs, expected) => {
  const frame: CoordinatorFrame = {
    answers: [{ id: 1, op: 'endAttempt', reply: { settled: true, remainingMs } }],
    work: [],
  };
  expect(decodeCoordinatorFrame(encodeCoordinatorFrame(frame)).answers).toMatchObject([
    { reply: { remainingMs: expected } },
  ]);
});

test('a request that cannot be converted fails alone', () => {
  const invalid = (field: string) =>
    expect.objectContaining({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(field) });
  expect(
    requestsOf(
      { id: 1, op: undefined },
      { id: 2, op: { $case: 'list', value: { status: 99 as wire.TransactionStatus, stuckOnly: false, limit: 1 } } },
      { id: 3, op: { $case: 'status', value: { ref: undefined, service: 'a', until: 0, waitMs: 0 } } },
      { id: 4, op: { $case: 'show', value: { transactionId: 'x' } } },
    ),
  ).toEqual([
    { id: 1, request: invalid('no operation') },
    { id: 2, request: invalid('status is 99') },
    { id: 3, request: invalid('ref is missing') },
    { id: 4, request: { op: 'show', transactionId: 'x' } },
  ]);
});

test("a newer coordinator's error code or reply becomes INTERNAL", () => {
  const error = { code: 'BRAND_NEW', message: 'no', reason: undefined };
  expect(answersOf({ id: 1, reply: { $case: 'error', value: error } }, { id: 2, reply: undefined })).toMatchObject([
    { id: 1, error: { code: 'INTERNAL', message: 'BRAND_NEW: no' } },
    { id: 2, error: { code: 'INTERNAL' } },
  ]);
});

test('an outcome of no known kind is not taken for done', () => {
  const frame = wire.ParticipateRequest.encode({
    hello: undefined,
    requests: [],
    outcomes: [{ workId: 1, kind: undefined }],
  }).finish();
  expect(decodeParticipantFrame(frame).outcomes).toMatchObject([{ workId: 1, kind: 'failed' }]);
});

test('a full frame is read, and one with far more items is refused', () => {
  const questions = (length: number) =>
    Array.from({ length }, (_, id): wire.Question => ({
      id,
      op: { $case: 'show', value: { transactionId: 'some-id' } },
    }));
  expect(requestsOf(...questions(FRAME_ITEMS_MAX))).toHaveLength(FRAME_ITEMS_MAX);
  expect(() => requestsOf(...questions(5 * FRAME_ITEMS_MAX))).toThrow(
    expect.objectContaining({ code: 'LIMIT_EXCEEDED' }),
  );
});

test('invalid UTF-8 is refused, not replaced', () => {
  const frame = encodeParticipantFrame({
    hello: { service: 'é', actions: [], capacity: 0 },
    requests: [],
    outcomes: [],
  });
  frame[frame.indexOf('é')] = 0xff;
  expect(() => decodeParticipantFrame(frame)).toThrow(/cannot be decoded/);
});
