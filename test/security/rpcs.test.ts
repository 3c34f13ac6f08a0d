// Every RPC, unary and on the stream, made in bank-a's name by each kind of caller.
import { Client, credentials, Metadata, type MethodDefinition, status } from '@grpc/grpc-js';
import { expect, onTestFinished, test } from 'vitest';
import type { CoordinatorFrame, Request, TransactionRequest } from '../../packages/model/rpc/index.js';
import type { MessageCall } from '../../packages/model/message/calls.js';
import { encodeEvent, sourceOf } from '../../packages/model/message/event.js';
import { HealthService } from '../../packages/protocol/generated/grpc/health/v1/health.js';
import { unaryRequestToWire } from '../../packages/protocol/envelopes.js';
import { CoordinatorServiceService } from '../../packages/protocol/generated/tercet/v1/coordinator.js';
import { MessageServiceService } from '../../packages/protocol/generated/tercet/v1/messaging.js';
import { grpcTransport } from '../../packages/protocol/grpc-transport.js';
import { DATABASE, newId } from '../grpc-support/clients.js';
import { until } from '../support/wait.js';
import { startSecured, tokenOf, writeTokens } from './secured.js';

const { participate, ...transactionMethods } = CoordinatorServiceService;
const METHODS: Record<string, unknown> = { ...transactionMethods, ...MessageServiceService };
const OPS = Object.keys(METHODS);
const NOTHING = { tries: [], calls: [], attempts: [] };
const bytes = Buffer.from('{}');

const ROLES_MAY = ['unfinished', 'show', 'list', 'listMessages', 'findPrepared'];
/** Its report and its explanation are of scopes in which no service has acted yet. */
const ANY_SERVICE_MAY = ['report', 'explain', 'unfinished', 'findPrepared'];
const OWNER_MAY = OPS.filter((op) => !['show', 'list', 'resendDead'].includes(op));

const contentOf = (id: string, producer = 'bank-a') =>
  ({ id, producer, queue: 'paid', dataType: 'application/json', fields: {}, body: bytes }) as const;
const messaging = (call: MessageCall) => ({ op: 'messaging', call, waitMs: 0 }) as const;

function requestsAs(service: string, transactionId: string, messageId: string): Record<string, Request> {
  const of = { transactionId, service };
  const ref = { ref: transactionId, service, waitMs: 0 };
  const reason = { kind: 'error', service, message: 'no' } as const;
  const steps = [{ name: 'paid', service, handler: '', signal: true }];
  const branch = { position: '1', action: 'debit', database: DATABASE, payload: bytes, digest: 'd' };
  const transactions: TransactionRequest[] = [
    { op: 'begin', ...of, timeoutMs: 60_000 },
    { op: 'startSaga', service, transactionId: newId(), name: 's', steps, input: bytes, waitMs: 0 },
    { op: 'signal', ...ref, step: 'paid', value: bytes },
    { op: 'register', ...of, ...branch },
    { op: 'report', transactionId, position: '2', used: NOTHING },
    { op: 'explain', transactionId, position: '3', reason },
    { op: 'endAttempt', transactionId, position: '4', keep: true, waitMs: 0 },
    { op: 'commit', ...of, used: NOTHING, reportWaitMs: 0, waitMs: 0 },
    { op: 'decide', ...ref, decision: 'cancel', reason },
    { op: 'extend', ref: transactionId, service, holdMs: 1 },
    { op: 'status', ...ref },
    { op: 'unfinished', transactionIds: [transactionId] },
    { op: 'recall', service, line: 'line', count: 1 },
    { op: 'history', ...of, from: 0 },
    {
      op: 'schedule',
      service,
      schedule: 'never',
      cron: '0 0 1 1 *',
      timeZone: 'UTC',
      missed: 'all',
      overlap: true,
      name: 's',
      steps,
    },
    { op: 'show', transactionId },
    { op: 'list', limit: 10 },
  ];
  const message = contentOf(messageId, service);
  const consumer = { service, consumerId: DATABASE, taken: [] };
  const event = encodeEvent({ id: 'e', source: sourceOf(service), type: 'paid' });
  const byId = ['confirm', 'discard', 'resendById', 'markDead', 'acknowledge', 'getMessage', 'deleteMessage'] as const;
  const calls: MessageCall[] = [
    ...(['prepare', 'saveAndSend', 'sendDirect', 'resend'] as const).map((op) => ({ op, message })),
    ...byId.map((op) => ({ op, messageId })),
    { op: 'reportUnknown', messageId, reason: 'no' },
    { op: 'resendDead', queue: 'paid', limit: 1 },
    { op: 'listMessages', filter: { producer: service }, limit: 10 },
    { op: 'takeChecks', producer: service, limit: 1 },
    { op: 'findPrepared', messageIds: [messageId] },
    { op: 'subscribe', service, topics: ['other'] },
    { op: 'unsubscribe', service, topic: 'other' },
    { op: 'enqueue', events: [{ topic: 'paid', bytes: event, requiredSubscribers: [] }] },
    { op: 'receive', ...consumer },
    { op: 'leave', ...consumer },
    { op: 'reportLetters', service, database: DATABASE, digest: 'd', doneOrders: [] },
  ];
  return Object.fromEntries<Request>([
    ...transactions.map((request) => [request.op, request] as const),
    ...calls.map((call) => [call.op, messaging(call)] as const),
  ]);
}

async function start() {
  const tokensFile = writeTokens({
    'bank-a': { service: 'bank-a' },
    'bank-b': { service: 'bank-b' },
    viewer: { role: 'read-only' },
    'on-call': { role: 'operator' },
  });
  const { engine, address } = await startSecured({ tokensFile });
  const client = new Client(address, credentials.createInsecure(), { 'grpc.enable_http_proxy': 0 });
  onTestFinished(() => client.close());
  const [transactionId, messageId] = [newId(), 'order-1'];
  await engine.handle({ op: 'begin', transactionId, service: 'bank-a', timeoutMs: 600_000 });
  await engine.handle(messaging({ op: 'prepare', message: contentOf(messageId) }));
  const stored = async () => [
    await engine.handle({ op: 'show', transactionId }),
    await engine.handle({ op: 'list', limit: 10 }),
    await engine.handle(messaging({ op: 'listMessages', filter: {}, limit: 10 })),
  ];

  function invoke(method: unknown, value: unknown, holder?: string) {
    const { path, requestSerialize, responseDeserialize } = method as MethodDefinition<unknown, unknown>;
    const metadata = new Metadata();
    if (holder) metadata.set('authorization', `Bearer ${tokenOf(holder)}`);
    return new Promise<{ code: string; reply?: unknown }>((resolve) => {
      client.makeUnaryRequest(path, requestSerialize, responseDeserialize, value, metadata, (error, reply) =>
        resolve({ code: status[error?.code ?? status.OK], reply }),
      );
    });
  }
  function unary(holder: string | undefined, request: Request) {
    const { op } = request.op === 'messaging' ? request.call : request;
    return invoke(METHODS[op], unaryRequestToWire(request), holder);
  }

  function open(holder: string | undefined, service: string) {
    const frames: CoordinatorFrame[] = [];
    let ending: { code: string } | undefined;
    const channel = grpcTransport(address, { token: holder && tokenOf(holder) }).connect({
      frame: (frame) => frames.push(frame),
      closed: (cause) => (ending = { code: cause?.code ?? 'ended' }),
    });
    onTestFinished(() => channel.close());
    const hello = (name: string) => ({ service: name, database: DATABASE, actions: ['debit'], capacity: 1 });
    let lastId = 0;
    async function ask(request: Request): Promise<{ code: string; reply?: unknown }> {
      const id = ++lastId;
      channel.send({ hello: id === 1 ? hello(service) : undefined, requests: [{ id, request }], outcomes: [] });
      const find = () => frames.flatMap(({ answers }) => answers).find((answer) => answer.id === id);
      const answer = await until(() => find() ?? ending, 'an answer');
      if ('code' in answer) return answer;
      return 'error' in answer ? { code: answer.error.code } : { code: 'OK', reply: answer.reply };
    }
    const greet = (name: string) => channel.send({ hello: hello(name), requests: [], outcomes: [] });
    return { ask, greet, frames, ended: () => until(() => ending?.code, 'the end') };
  }
  const askerFor = (way: string, holder?: string) =>
    way === 'unary' ? (request: Request) => unary(holder, request) : open(holder, holder ?? 'bank-a').ask;
  const as = (service: string) => requestsAs(service, transactionId, messageId);
  return { engine, transactionId, stored, invoke, open, askerFor, as };
}

test('there is a request for every RPC of the contract', () => {
  expect(Object.keys(requestsAs('a', newId(), 'm')).sort()).toEqual(OPS.toSorted());
  expect(participate.requestStream).toBe(true);
});

test.each([
  ['unary', undefined, [], 'UNAUTHENTICATED'],
  ['stream', undefined, [], 'UNAUTHENTICATED'],
  ['unary', 'nobody', [], 'UNAUTHENTICATED'],
  ['stream', 'nobody', [], 'UNAUTHENTICATED'],
  ['unary', 'viewer', ROLES_MAY, 'PERMISSION_DENIED'],
  ['stream', 'viewer', [], 'PERMISSION_DENIED'],
  ['unary', 'on-call', ROLES_MAY, 'PERMISSION_DENIED'],
  ['stream', 'on-call', [], 'PERMISSION_DENIED'],
  ['unary', 'bank-b', ANY_SERVICE_MAY, 'PERMISSION_DENIED'],
  ['stream', 'bank-b', ANY_SERVICE_MAY, 'PERMISSION_DENIED'],
  ['unary', 'bank-a', OWNER_MAY, 'PERMISSION_DENIED'],
  ['stream', 'bank-a', OWNER_MAY, 'PERMISSION_DENIED'],
])('%s, with the token of %s', async (way, holder, allowed: string[], refusal) => {
  const { askerFor, as, stored } = await start();
  const [ask, requests, before] = [askerFor(way, holder), as('bank-a'), await stored()];
  for (const op of OPS.filter((each) => !allowed.includes(each))) {
    expect([op, (await ask(requests[op]!)).code]).toEqual([op, refusal]);
  }
  expect(await stored()).toEqual(before);
  for (const op of allowed) {
    const { code } = await ask(requests[op]!);
    expect(`${op} ${code}`).toMatch(
      / (OK|CONFLICT|ALREADY_EXISTS|NOT_FOUND|ABORTED|TRANSACTION_CANCELLED|INVALID_ARG)/,
    );
  }
});

test.each(['unary', 'stream'])("%s, a service in its own name gets nothing of another's", async (way) => {
  const { askerFor, as, stored, engine, transactionId } = await start();
  const [ask, requests, before] = [askerFor(way, 'bank-b'), as('bank-b'), await stored()];
  for (const op of ['begin', 'commit', 'decide', 'extend', 'prepare', 'saveAndSend', 'resend']) {
    expect(`${op} ${(await ask(requests[op]!)).code}`).toMatch(/ (CONFLICT|ALREADY_EXISTS|PERMISSION_DENIED)$/);
  }
  expect(await ask(messaging({ op: 'listMessages', filter: {}, limit: 9 }))).toMatchObject({ reply: { messages: [] } });
  expect((await ask(messaging({ op: 'deleteMessage', messageId: 'none' }))).code).toBe('OK');
  expect((await ask(messaging({ op: 'confirm', messageId: 'none' }))).code).toBe('NOT_FOUND');
  expect(await stored()).toEqual(before);

  const result = Buffer.from('secret');
  const waits = { reportWaitMs: 0, waitMs: 0 };
  await engine.handle({ op: 'commit', transactionId, service: 'bank-a', used: NOTHING, result, ...waits });
  const secret = result.toJSON().data.join();
  expect(JSON.stringify(await askerFor(way, 'bank-a')(as('bank-a').status!))).toContain(secret);
  const seen = await ask(requests.status!);
  expect([seen.code, JSON.stringify(seen).includes(secret)]).toEqual(['OK', false]);
});

test("no hello, first or later, gets another service's phase two", async () => {
  const { open, engine, as } = await start();
  for (const op of ['register', 'decide']) await engine.handle(as('bank-a')[op]!);
  const [first, later, owner] = [open('bank-b', 'bank-a'), open('bank-b', 'bank-b'), open('bank-a', 'bank-a')];
  first.greet('bank-a');
  await later.ask(as('bank-b').unfinished!);
  later.greet('bank-a');
  expect([await first.ended(), await later.ended()]).toEqual(['PERMISSION_DENIED', 'PERMISSION_DENIED']);
  expect([...first.frames, ...later.frames].flatMap(({ work }) => work)).toEqual([]);
  owner.greet('bank-a');
  await until(() => owner.frames.some(({ work }) => work.length > 0), 'the cancel');
});

test('health needs no token', async () => {
  const { invoke } = await start();
  expect((await invoke(HealthService.check, { service: '' })).code).toBe('OK');
});
