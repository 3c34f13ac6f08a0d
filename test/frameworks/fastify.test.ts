import { AsyncResource } from 'node:async_hooks';
import { Readable } from 'node:stream';
import Fastify, { type FastifyInstance, type FastifyReply, type RouteHandlerMethod } from 'fastify';
import { joinRoutes } from 'tercet/fastify';
import { expect, test } from 'vitest';
import { type Bank, fail, outcomeOf, refused, thenCancel } from '../support/world.js';
import { carelessly, HEADER, impatientCaller, released, STORES, twoBanks } from './banks.js';
import { listenFastify } from './servers.js';

const JOINED = { config: { tercet: true } };
const elsewhere = new AsyncResource('elsewhere');

async function serve(bank: Bank, handler: RouteHandlerMethod, setUp: (app: FastifyInstance) => unknown = () => {}) {
  const app = Fastify();
  joinRoutes(bank.tercet, app);
  setUp(app);
  const url = await listenFastify(app.post('/', JOINED, handler));
  return (headers: Record<string, string>) => fetch(url, { method: 'POST', headers, body: '30' });
}

test.each(STORES)('survives a parser and a hook that lose the context, on $store', async ({ options }) => {
  const { a, b } = await twoBanks(options);
  const send = await serve(
    b,
    (request) => b.debit(request.body as number),
    (app) => {
      app.addContentTypeParser('text/plain', (_, payload, done) => {
        payload.on('data', (text) => elsewhere.runInAsyncScope(() => done(null, Number(text))));
      });
      app.addHook('onRoute', (route) => {
        route.preHandler = [route.preHandler ?? []].flat().concat((_, __, done) => elsewhere.runInAsyncScope(done));
      });
    },
  );
  expect(await (await carelessly(a, send)).text()).toBe('held 30');
  expect(await b.account()).toEqual({ balance: 70, frozen: 0 });
});

test("a plugin's routes join once, after their own hooks, and also by inject()", async () => {
  const { a, b } = await twoBanks();
  const app = Fastify();
  joinRoutes(b.tercet, app);
  await app.register(async (plugin) => {
    joinRoutes(b.tercet, plugin);
    const preHandler = async (request: { headers: object }, reply: FastifyReply) =>
      'authorization' in request.headers ? undefined : reply.code(401).send();
    plugin.get('/', { ...JOINED, preHandler }, () => b.debit(30));
  });
  expect((await app.inject({ url: '/', headers: { [HEADER]: 'nonsense' } })).statusCode).toBe(401);
  const answer = await carelessly(a, (headers) =>
    app.inject({ url: '/', headers: { ...headers, authorization: 'a' } }),
  );
  expect(answer.body).toBe('held 30');
  expect(await b.account()).toEqual({ balance: 70, frozen: 0 });
});

test.each<[string, (reply: FastifyReply) => unknown, RegExp]>([
  ['a throw', () => fail(), /boom/],
  ['reply.send(error)', (reply) => void reply.send(new Error('boom')), /boom/],
  ['a result that cannot be serialized', () => ({ cents: 1n }), /BigInt/],
  ['a Response of 422', () => new Response('no', { status: 422 }), /status 422/],
])('%s fails the scope, though the error handler answers 200', async (_, slip, reason) => {
  const { world, b } = await twoBanks();
  const send = await serve(
    b,
    (_, reply) => b.debit(30).then(() => slip(reply)),
    (app) => app.setErrorHandler((_error, _request, reply) => reply.code(200).send('sorry')),
  );
  await refused(carelessly(await impatientCaller(world), send), 'TRANSACTION_CANCELLED', reason);
  await released(b);
});

test('a 201 that is withdrawn becomes a 500, and its error is handled outside the scope', async () => {
  const { a, b } = await twoBanks();
  const send = await serve(
    b,
    (_, reply) => outcomeOf(b.debit(500)).then(() => reply.code(201).send('done')),
    (app) => app.setErrorHandler((error: { code: string }) => `${error.code} in ${b.tercet.transactionId}`),
  );
  await thenCancel(a.tercet, async () => {
    const answer = await a.tercet.call(send);
    expect([answer.status, await answer.text()]).toEqual([500, 'TRANSACTION_CANCELLED in undefined']);
  });
});

test.each<[string, RouteHandlerMethod]>([
  ['returned at once', () => 'first'],
  ['sent from a callback', (_, reply) => void setImmediate(() => void reply.send('first'))],
  ['sent and not returned', async (_, reply) => void reply.send('first')],
  ['sent and awaited', async (_, reply) => void (await reply.send('first'))],
  ['sent twice', (_, reply) => void reply.send('first').code(500).send('a second answer')],
  ['sent before a throw', async (_, reply) => fail(String(void reply.send('first')))],
  ['a stream', () => Readable.from(['fir', 'st'])],
  ['hijacked', (_, reply) => void reply.hijack().raw.end('first')],
])('an answer that is %s arrives whole, and commits', async (_, handler) => {
  const { a, b } = await twoBanks();
  const response = await carelessly(a, await serve(b, handler));
  expect([response.status, await response.text()]).toEqual([200, 'first']);
});

test('an answer that Node refuses goes to the error handler', async () => {
  const { b } = await twoBanks();
  const send = await serve(b, (_, reply) => void reply.type('text/plain').send(42));
  expect((await send({})).status).toBe(500);
});

test('wrong arguments are refused', async () => {
  const { b } = await twoBanks();
  const app = Fastify();
  await refused(() => joinRoutes(app as any, b.tercet as any), 'INVALID_ARGUMENT', /a Tercet instance/);
  await refused(() => joinRoutes(b.tercet, Fastify as any), 'INVALID_ARGUMENT', /a Fastify instance/);
  joinRoutes(b.tercet, app);
  await refused(() => app.get('/', { config: { tercet: 'no' as any } }, () => ''), 'INVALID_ARGUMENT', /true or false/);
});
