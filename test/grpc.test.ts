import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { connect } from 'node:net';
import { Client, credentials, type ServiceError, status, type StatusObject } from '@grpc/grpc-js';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Coordinator } from 'tercet/coordinator';
import { FRAME_ITEMS_MAX, HOLD_MAX_MS, PAYLOAD_MAX_BYTES } from '../packages/model/limits.js';
import type { CoordinatorFrame } from '../packages/model/rpc/index.js';
import { parseAddress } from '../packages/protocol/address.js';
import { encodeParticipantFrame } from '../packages/protocol/frames.js';
import {
  HealthClient,
  HealthCheckResponse_ServingStatus as Serving,
} from '../packages/protocol/generated/grpc/health/v1/health.js';
import * as wire from '../packages/protocol/generated/tercet/v1/coordinator.js';
import { MESSAGE_MAX_BYTES, unchanged } from '../packages/protocol/grpc-options.js';
import {
  ANY_PORT,
  beginWithBranch,
  call,
  commit,
  DATABASE,
  HELLO,
  newId,
  newStore,
  openStream,
  SERVICE as service,
  startCoordinator,
} from './grpc-support/clients.js';
import { freePort, LOOPBACK } from './support/ports.js';
import { until } from './support/wait.js';

const { participate, ...UNARY } = wire.CoordinatorServiceService;
const NOTHING = { tries: [], calls: [], attempts: [] };
const reason = { kind: 'error', service, action: 'debit', message: 'no funds: 残高不足' } as const;

/** Sends bytes as they are, as a client in another language might. */
function rawClient(address: string) {
  const client = new Client(address, credentials.createInsecure());
  onTestFinished(() => client.close());
  return {
    unary: (path: string, bytes: Uint8Array) =>
      new Promise<ServiceError | null>((resolve) =>
        client.makeUnaryRequest(path, unchanged, unchanged, Buffer.from(bytes), resolve),
      ),
    async stream(...frames: Uint8Array[]) {
      const stream = client.makeBidiStreamRequest(participate.path, unchanged, unchanged).on('error', () => {});
      for (const frame of frames) stream.write(Buffer.from(frame));
      return new Promise<StatusObject>((resolve) => stream.end().resume().on('status', resolve));
    },
  };
}

describe('unary calls', () => {
  test('carry a transaction from its begin to its confirm', async () => {
    const { address } = await startCoordinator();
    const participant = openStream(address);
    const payload = Buffer.alloc(PAYLOAD_MAX_BYTES, 0xfe);
    const transactionId = await beginWithBranch(address, 'order-1', payload);
    await call(address, { op: 'explain', transactionId, position: '2', reason });
    await call(address, { op: 'report', transactionId, position: '2', used: NOTHING });
    expect(
      await call(address, { op: 'endAttempt', transactionId, position: '3', keep: false, waitMs: 0 }),
    ).toMatchObject({ settled: true });
    const used = { ...NOTHING, tries: ['1'], calls: ['2'] };
    const result = Buffer.from('receipt');
    expect(
      await call(address, {
        op: 'commit',
        transactionId,
        service,
        used,
        result,
        holdMs: HOLD_MAX_MS,
        reportWaitMs: 0,
        waitMs: 0,
      }),
    ).toMatchObject({ status: 'prepared' });
    expect(await call(address, { op: 'unfinished', transactionIds: [transactionId, newId()] })).toEqual({
      transactionIds: [transactionId],
    });
    const detail = await call(address, { op: 'show', transactionId });
    expect(detail).toMatchObject({ key: 'order-1', branches: [{ action: 'debit', state: 'registered' }] });
    expect(detail.deadlineMs - detail.createdMs).toBeGreaterThan(HOLD_MAX_MS - 1_000);

    await call(address, { op: 'decide', ref: { key: 'order-1' }, service, decision: 'confirm', waitMs: 0 });
    const work = await until(() => participant.work()[0], 'the confirm');
    expect([work.transactionId, work.phase, payload.equals(work.payload)]).toEqual([transactionId, 'confirm', true]);
    participant.channel.send({ requests: [], outcomes: [{ workId: work.workId, kind: 'done' }] });
    expect(
      await call(address, { op: 'status', ref: transactionId, service, until: 'settled', waitMs: 20_000 }),
    ).toMatchObject({ status: 'confirmed', result });
    expect(await call(address, { op: 'list', status: 'confirmed', limit: 5 })).toMatchObject({
      transactions: [{ transactionId }],
    });
  });

  test('carry a saga from its start to its results', async () => {
    const { address } = await startCoordinator();
    const participant = openStream(address);
    participant.channel.send({ hello: { ...HELLO, steps: ['ship'] }, requests: [], outcomes: [] });
    const [transactionId, input, paid, shipped] = [newId(), Buffer.from('in'), Buffer.from('paid'), Buffer.from('ok')];
    const steps = [
      { name: 'paid', service, handler: '', signal: true },
      { name: 'ship', service, handler: 'ship' },
    ];
    const start = { op: 'startSaga', transactionId, service, name: 'order', steps, input, waitMs: 0 } as const;
    expect(await call(address, start)).toMatchObject({ transactionId, status: 'trying', saga: 'order' });
    await call(address, { op: 'signal', ref: transactionId, service: 'payments', step: 'paid', value: paid });

    const { workId, phase, payload } = await until(() => participant.work()[0], 'the step');
    expect([phase, wire.SagaValues.decode(payload)]).toEqual([
      'run',
      { input, results: [{ step: 'paid', value: paid }] },
    ]);
    participant.channel.send({ requests: [], outcomes: [{ workId, kind: 'done', result: shipped }] });
    const { result } = await call(address, { ...start, waitMs: 20_000 });
    expect(wire.SagaValues.decode(result!).results.map(({ value }) => value)).toEqual([paid, shipped]);
  });

  test('fail with a gRPC status, and with the code and reason in the trailers', async () => {
    const { address } = await startCoordinator();
    const transactionId = await beginWithBranch(address);
    await call(address, { op: 'decide', ref: transactionId, service, decision: 'cancel', reason, waitMs: 0 });
    await expect(commit(address, transactionId)).rejects.toMatchObject({
      code: 'TRANSACTION_CANCELLED',
      transactionId,
      reason,
    });

    const raw = rawClient(address);
    const late = UNARY.commit.requestSerialize({ transactionId, service, used: undefined, reportWaitMs: 0, waitMs: 0 });
    const errors = await Promise.all([
      raw.unary(UNARY.commit.path, late),
      raw.unary(UNARY.show.path, UNARY.show.requestSerialize({ transactionId: newId() })),
      raw.unary(UNARY.show.path, Buffer.from([0x0a, 0x7f])),
    ]);
    expect(errors.map((error) => [error?.code, ...error!.metadata.get('tercet-code')])).toEqual([
      [status.ABORTED, 'TRANSACTION_CANCELLED'],
      [status.NOT_FOUND, 'NOT_FOUND'],
      [status.INVALID_ARGUMENT, 'INVALID_ARGUMENT'],
    ]);
    expect(errors[0]?.details).toContain(reason.message);
  });
});

test('health follows readiness, and a watch does not hold up the stop', async () => {
  const { address, coordinator } = await startCoordinator();
  const client = new HealthClient(address, credentials.createInsecure());
  onTestFinished(() => client.close());
  const check = (name: string) =>
    new Promise((resolve) =>
      client.check({ service: name }, (error, reply) => resolve(error ? status[error.code] : reply.status)),
    );
  expect(await Promise.all(['', 'tercet.v1.CoordinatorService', 'other'].map(check))).toEqual([
    Serving.SERVING,
    Serving.SERVING,
    'NOT_FOUND',
  ]);

  const watches = ['', 'other'].map((name) => {
    const seen: Serving[] = [];
    const watch = client.watch({ service: name }).on('data', (reply) => seen.push(reply.status));
    return { seen, ended: once(watch, 'end') };
  });
  await until(() => watches.every(({ seen }) => seen.length > 0), 'the first statuses');
  await Promise.all([coordinator.stop(), ...watches.map(({ ended }) => ended)]);
  expect(watches.map(({ seen }) => seen)).toEqual([[Serving.SERVING, Serving.NOT_SERVING], [Serving.SERVICE_UNKNOWN]]);
});

describe('bad input', () => {
  const hello = encodeParticipantFrame({ hello: HELLO, requests: [], outcomes: [] });
  const CLEAN = [
    status.OK,
    status.INVALID_ARGUMENT,
    status.NOT_FOUND,
    status.ABORTED,
    status.FAILED_PRECONDITION,
    status.ALREADY_EXISTS,
    status.RESOURCE_EXHAUSTED,
  ];

  /** Runs `abuse`, after which an earlier stream and new calls must still work, with no error logged. */
  async function survives(abuse: (address: string) => Promise<unknown>) {
    const logger = { info() {}, warn() {}, error: vi.fn() };
    const { address } = await startCoordinator({ logger, drainMs: 100 });
    const bystander = openStream(address);
    await until(() => bystander.frames[0], 'the welcome');
    await abuse(address);
    const transactionId = await beginWithBranch(address);
    await commit(address, transactionId);
    await until(() => bystander.work().some((work) => work.transactionId === transactionId), 'the confirm');
    expect([bystander.endings, logger.error.mock.calls]).toEqual([[], []]);
  }

  /** Mostly valid values, so that a bad one is reached behind the checks of the others. */
  function questions(): fc.Arbitrary<Exclude<NonNullable<wire.Question['op']>, { $case: 'messaging' }>> {
    const mostly = <T>(good: T[], bad: fc.Arbitrary<T>) =>
      fc.oneof({ weight: 5, arbitrary: fc.constantFrom(...good) }, { weight: 1, arbitrary: bad });
    const junk = fc.oneof(
      fc.string({ unit: 'binary' }),
      fc.constantFrom('', '\0', "';--", '__proto__', '😀'.repeat(20_000)),
    );
    const text = (...good: string[]) => mostly(good, junk);
    const number = (...good: number[]) =>
      mostly(good, fc.constantFrom(-1, 0, 2 ** 31, Number.MAX_SAFE_INTEGER, Number.MIN_SAFE_INTEGER));
    const choice = (...good: number[]) => mostly(good, fc.constantFrom(0, -1, 99));
    const maybe = <T>(value: fc.Arbitrary<T>) => fc.option(value, { nil: undefined });
    const transactionId = text(...['a', 'b', 'c', 'd', 'e', 'f'].map((digit) => digit.repeat(36)));
    const position = text('1', '2', '1.1');
    const positions = fc.array(position, { maxLength: 2 });
    const rarely = mostly([false], fc.boolean());
    const step = fc.record({
      name: text('a', 'b', 'c'),
      service: text(service),
      handler: text('other'),
      database: maybe(text(DATABASE)),
      withPrevious: rarely,
      signal: fc.boolean(),
      signalFrom: mostly([undefined], fc.record({ services: fc.array(text(service), { maxLength: 2 }) })),
      timeoutMs: mostly([undefined], number(1_000)),
      retry: maybe(fc.record({ attempts: number(2), baseMs: maybe(number(5)), capMs: maybe(number(5)) })),
      pointOfNoReturn: rarely,
    });
    const fields = fc.record({
      name: text('saga'),
      steps: fc.array(step, { maxLength: 2 }),
      input: fc.uint8Array(),
      step: text('a', 'b'),
      value: fc.uint8Array(),
      transactionId,
      position,
      service: text(service),
      action: text('other'),
      database: text(DATABASE),
      digest: text('d'),
      keyNames: fc.array(text('k1'), { maxLength: 2 }),
      delivery: maybe(text('0123456789abcdef')),
      payload: fc.uint8Array(),
      key: maybe(text('k')),
      fingerprint: maybe(text('f', 'g')),
      result: maybe(fc.uint8Array()),
      failedAt: maybe(position),
      before: maybe(transactionId),
      transactionIds: fc.array(transactionId, { maxLength: 3 }),
      ref: maybe(
        fc.record({ by: maybe(fc.record({ $case: fc.constantFrom('key', 'transactionId'), value: transactionId })) }),
      ),
      used: maybe(fc.record({ tries: positions, calls: positions, attempts: positions })),
      reason: maybe(
        fc.record({ kind: choice(1, 2, 3), service: text(service), action: maybe(text('a')), message: junk }),
      ),
      timeoutMs: number(60_000),
      holdMs: maybe(number(1_000)),
      waitMs: number(0),
      reportWaitMs: number(0),
      limit: number(10),
      line: text('line'),
      from: number(0),
      schedule: text('nightly'),
      cron: text('0 0 1 1 *'),
      timeZone: text('UTC'),
      missed: text('all'),
      overlap: fc.boolean(),
      awaitedMs: maybe(number(1)),
      waitedMs: maybe(number(0)),
      refusal: maybe(junk),
      turn: maybe(
        fc.record({
          seen: number(0),
          calls: fc.array(fc.record({ step: maybe(step), input: fc.uint8Array() }), { maxLength: 2 }),
        }),
      ),
      count: number(1),
      status: choice(1, 5),
      until: choice(1, 3),
      decision: choice(1, 2),
      keep: fc.boolean(),
      stuckOnly: fc.boolean(),
      retryCancelled: fc.boolean(),
    });
    // These have a field of another type under the same name.
    const own: Record<string, fc.Arbitrary<object>> = {
      decide: fc.record({ value: maybe(fc.record({ payload: fc.uint8Array(), digest: text('d') })) }),
      extend: fc.record({ holdMs: number(1_000) }),
    };
    const questionOf = ($case: string) =>
      fc
        .tuple(fields, own[$case] ?? fc.constant({}))
        .map(([common, others]) => ({ $case, value: { ...common, ...others } }));
    return fc.oneof(...Object.keys(UNARY).map(questionOf)) as never;
  }

  test('arbitrary fields get a reply or a clean error', () =>
    survives(async (address) => {
      const raw = rawClient(address);
      const seen = new Set<status>();
      for (const { $case, value } of fc.sample(questions(), { seed: 1, numRuns: 1_000 })) {
        const error = await raw.unary(UNARY[$case].path, UNARY[$case].requestSerialize(value as never));
        expect(CLEAN, `${$case}: ${error?.details}`).toContain(error?.code ?? status.OK);
        if (error) expect(error.metadata.get('tercet-code')).toHaveLength(1);
        seen.add(error?.code ?? status.OK);
      }
      expect([...seen]).toEqual(
        expect.arrayContaining([status.OK, status.INVALID_ARGUMENT, status.NOT_FOUND, status.ABORTED]),
      );
    }));

  test('on a stream, each arbitrary request gets its own answer', () =>
    survives(async (address) => {
      const client = new wire.CoordinatorServiceClient(address, credentials.createInsecure());
      onTestFinished(() => client.close());
      const answers: wire.Answer[] = [];
      const stream = client.participate().on('data', (frame) => answers.push(...frame.answers));
      const requests = fc
        .sample(fc.option(questions(), { nil: undefined }), { seed: 2, numRuns: 300 })
        .map((op, id) => ({ id, op }));
      stream.write({
        hello: { ...HELLO, steps: [], externalActions: [], externalSteps: [], features: [], capacity: 0 },
        requests,
        outcomes: [{ workId: 404, kind: undefined }],
      });
      await until(() => answers.length >= requests.length, 'every answer');
      await once(stream.end(), 'end');
      expect(answers.map(({ id }) => id).sort((a, b) => a - b)).toEqual(requests.map(({ id }) => id));
      expect(answers.filter(({ reply }) => reply?.$case === 'error' && reply.value.code === 'INTERNAL')).toEqual([]);
    }));

  test('arbitrary and damaged bytes get a clean status', () =>
    survives(async (address) => {
      const raw = rawClient(address);
      const request = { op: 'decide', ref: { key: 'k' }, service, decision: 'cancel', reason, waitMs: 0 } as const;
      const valid = encodeParticipantFrame({ requests: [{ id: 1, request }], outcomes: [{ workId: 1, kind: 'done' }] });
      const damaged = fc.tuple(fc.nat(valid.length - 1), fc.nat(255)).map(([index, byte]) => valid.with(index, byte));
      const cut = fc.nat(valid.length).map((length) => valid.subarray(0, length));
      const paths = fc.constantFrom(...Object.values(UNARY).map(({ path }) => path));
      const property = fc.asyncProperty(fc.oneof(fc.uint8Array(), damaged, cut), paths, async (bytes, path) => {
        expect(CLEAN).toContain((await raw.unary(path, bytes))?.code ?? status.OK);
        expect(CLEAN).toContain((await raw.stream(hello, bytes)).code);
      });
      await fc.assert(property, { seed: 3, numRuns: 400 });
    }));

  test('a bad frame ends only its own stream', () =>
    survives(async (address) => {
      const raw = rawClient(address);
      const outcomes = Array.from({ length: 10 * FRAME_ITEMS_MAX }, () => ({ workId: 1, kind: 'done' as const }));
      const nestedGroups = Buffer.alloc(100_000, (15 << 3) | 3);
      const frames = [
        Buffer.from([0x12, 0x7f]),
        nestedGroups,
        encodeParticipantFrame({ requests: [], outcomes }),
        Buffer.alloc(MESSAGE_MAX_BYTES + 1),
      ];
      const codes = [];
      for (const frame of frames) codes.push(status[(await raw.stream(hello, frame)).code]);
      expect(codes).toEqual(['INVALID_ARGUMENT', 'INVALID_ARGUMENT', 'RESOURCE_EXHAUSTED', 'RESOURCE_EXHAUSTED']);
    }));

  test('bytes that are not HTTP/2 end only their connection', () =>
    survives(async (address) => {
      const openings = fc.constantFrom('', 'GET / HTTP/1.1\r\n\r\n', 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n');
      for (const [opening, bytes] of fc.sample(fc.tuple(openings, fc.uint8Array({ size: 'medium' })), {
        seed: 4,
        numRuns: 60,
      })) {
        const socket = connect(parseAddress(address, 'dial')).on('error', () => {});
        await new Promise((resolve) =>
          socket
            .end(Buffer.concat([Buffer.from(opening), bytes]))
            .resume()
            .on('close', resolve),
        );
      }
    }));
});

describe('Coordinator', () => {
  test('opens no port unless asked, and serves in its own process', async () => {
    const { coordinator } = await startCoordinator({ listen: undefined });
    expect(coordinator.address).toBeUndefined();
    const frames: CoordinatorFrame[] = [];
    coordinator
      .connect({ frame: (frame) => frames.push(frame), closed() {} })
      .send({ hello: HELLO, requests: [], outcomes: [] });
    expect(await until(() => frames[0], 'the welcome')).toHaveProperty('welcome.logId');
  });

  test('creates no store if its port is taken, and can start once it is free', async () => {
    const listen = `${LOOPBACK}:${await freePort()}`;
    const { coordinator: first } = await startCoordinator({ listen });
    const store = newStore();
    const second = new Coordinator({ store, listen });
    onTestFinished(() => second.stop());
    await expect(second.start()).rejects.toThrow(`Cannot listen on ${listen}: the port is in use`);
    expect(existsSync(store.replace('sqlite:', ''))).toBe(false);
    await first.stop();
    await second.start();
    expect(await call(listen, { op: 'list', limit: 1 })).toEqual({ transactions: [] });
  });

  test('frees its port if its store cannot be opened', async () => {
    const listen = `${LOOPBACK}:${await freePort()}`;
    const failing = new Coordinator({ store: `postgres://user@${LOOPBACK}:${await freePort()}/log`, listen });
    await expect(failing.start()).rejects.toThrow(/ECONNREFUSED/);
    expect(failing.address).toBeUndefined();
    expect((await startCoordinator({ listen })).address).toBe(listen);
  });

  test('takes overlapping starts and stops in order, and keeps its log across them', async () => {
    const { coordinator, address } = await startCoordinator();
    const transactionId = await beginWithBranch(address);
    await Promise.all([coordinator.start(), coordinator.stop(), coordinator.stop(), coordinator.start()]);
    expect(await call(coordinator.address!, { op: 'show', transactionId })).toMatchObject({ status: 'trying' });
  });

  test.each([
    [{ listen: '0.0.0.0:0' }, 'insecure: true'],
    [{ listen: '[::]:0' }, 'insecure: true'],
    [{ listen: '127.0.0.1.example.test:0' }, 'insecure: true'],
    [{ listen: 'everywhere' }, 'host:port'],
    [{ stroe: 'sqlite:log.db' }, 'no option "stroe"'],
    [{ retryMax: 0 }, 'retryMax'],
  ])('refuses %j when constructed', (options, message) => {
    expect(() => new Coordinator(options as object)).toThrow(message);
  });

  test.each([
    { listen: '0.0.0.0:0', insecure: true },
    { listen: '[::1]:0' },
    { listen: 'localhost:0' },
    { listen: ANY_PORT },
  ])('accepts %j', (options) => {
    expect(() => new Coordinator(options)).not.toThrow();
  });
});
