import { AsyncResource } from 'node:async_hooks';
import { createServer } from 'node:http';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import type { ErrorRequestHandler, Express, RequestHandler } from 'express';
import { joined } from 'tercet/express';
import { describe, expect, test } from 'vitest';
import { gate } from '../support/wait.js';
import { type Bank, fail, outcomeOf, refused, thenCancel } from '../support/world.js';
import { carelessly, impatientCaller, released, STORES, twoBanks } from './banks.js';
import { EXPRESSES, listening, showError } from './servers.js';

/** Calls back in a context of its own, as a pool of workers does. */
const elsewhere = new AsyncResource('elsewhere');

/** Sends the body only after the server has begun on the request, so that its events come from the socket. */
async function postSlowly(app: Express, caller: Bank): Promise<unknown> {
  const begun = gate();
  const url = await listening(createServer(app).on('request', () => begun.open()));
  async function* body() {
    yield Buffer.from('{"cents":');
    await begun.promise;
    yield Buffer.from('30}');
  }
  const init = { method: 'POST', headers: { 'content-type': 'application/json' }, duplex: 'half' } as const;
  return caller.tercet.transaction(async () => (await caller.tercet.fetch(url, { ...init, body: body() })).json());
}

const parseByEvents: RequestHandler = (request, _, next) => {
  let text = '';
  request.on('data', (chunk) => (text += chunk));
  request.on('end', () => {
    request.body = JSON.parse(text);
    next();
  });
};
const parseElsewhere: RequestHandler = (request, response, next) =>
  parseByEvents(request, response, () => elsewhere.runInAsyncScope(next));

const answerOk: ErrorRequestHandler = (_error, _request, response, _next) => response.status(200).json('sorry');

describe.each(EXPRESSES)('$name', ({ express }) => {
  const post = async (app: Express) => {
    const url = await listening(createServer(app));
    return (headers: Record<string, string>) => fetch(url, { method: 'POST', headers });
  };

  describe.each(STORES)('on $store', ({ options }) => {
    type Place = (join: (...handlers: RequestHandler[]) => RequestHandler, debit: RequestHandler) => RequestHandler[];
    test.each<[string, Place]>([
      ['before', (join, debit) => [parseElsewhere, join(debit)]],
      ['inside', (join, debit) => [join(parseElsewhere, debit)]],
      ['in a joined router', (join, debit) => [join(express.Router().use(parseByEvents, debit))]],
      ['between two joins', (join, debit) => [join(express.Router().use(parseElsewhere, join(debit)))]],
      ["inside, and Express's own", (join, debit) => [join(express.json(), debit)]],
    ])('survives a body parser that is %s', async (_, place) => {
      const { a, b } = await twoBanks(options);
      const debit: RequestHandler = (request, response, next) =>
        void b.debit(request.body.cents).then((held) => response.json(held), next);
      const app = express().use(place((...handlers) => joined(b.tercet, ...handlers), debit));
      expect(await postSlowly(app, a)).toBe('held 30');
      expect(await b.account()).toEqual({ balance: 70, frozen: 0 });
    });

    test('a request that falls through a joined router is in no transaction', async () => {
      const { a, b } = await twoBanks(options);
      const app = express().use(joined(b.tercet, express.Router()), parseByEvents);
      app.use((_, response) => response.json(b.tercet.transactionId ?? 'none'));
      expect(await postSlowly(app, a)).toBe('none');
    });
  });

  test('two joined() on one request are one scope, so equal tries are both made', async () => {
    const { a, b } = await twoBanks();
    const debit = joined(b.tercet, async (_request, _response, next) => next(void (await b.debit(30))));
    await carelessly(a, await post(express().use(debit, debit, (_, response) => response.end())));
    expect(await b.account()).toEqual({ balance: 40, frozen: 0 });
  });

  test.each<[string, RequestHandler]>([
    ['next(error)', (_request, _response, next) => next(new Error('boom'))],
    ['a throw', () => fail()],
    ['a rejection', async () => fail()],
  ])('%s fails the scope even if the error handler answers 200', async (_, slip) => {
    const { world, b } = await twoBanks();
    const debit: RequestHandler = (_request, _response, next) => void b.debit(30).then(() => next());
    const send = await post(express().use(joined(b.tercet, debit, slip), answerOk));
    const call = carelessly(await impatientCaller(world), async (h) => expect((await send(h)).status).toBe(200));
    await refused(call, 'TRANSACTION_CANCELLED', /boom/);
    await released(b);
  });

  test("a withdrawn answer keeps none of the handler's headers, and its error is handled outside the scope", async () => {
    const { a, b } = await twoBanks();
    const app = express().use(
      joined(b.tercet, async (_, response) => {
        await outcomeOf(b.debit(500));
        response.status(201).location('/receipts/1').json('done');
      }),
    );
    const explain: ErrorRequestHandler = (error, _request, response, _next) =>
      response.send(`${error.code} in ${b.tercet.transactionId}`);
    const send = await post(app.use(explain));
    await thenCancel(a.tercet, async () => {
      const answer = await a.tercet.call(send);
      expect([answer.status, answer.headers.get('location')]).toEqual([500, null]);
      expect(await answer.text()).toBe('TRANSACTION_CANCELLED in undefined');
    });
  });

  test('an answer that has begun is cut off if the join fails', async () => {
    const { a, b } = await twoBanks();
    const begun: RequestHandler = async (_, response) => {
      await outcomeOf(b.debit(500));
      response.writeHead(200).end('done');
    };
    const endQuietly: ErrorRequestHandler = (_error, _request, response, _next) => response.end();
    const send = await post(express().use(joined(b.tercet, begun), endQuietly));
    await expect(carelessly(a, send)).rejects.toThrow('fetch failed');
  });

  test.each<[string, RequestHandler]>([
    ['is piped', (_, response) => pipeline(Readable.from(['fir', 'st']), response)],
    ['is followed by another', (_, response) => response.send('first').status(500).send('a second answer')],
    ['is followed by next()', (_, response, next) => next(void response.send('first'))],
  ])('an answer that %s arrives whole', async (_, answer) => {
    const { a, b } = await twoBanks();
    const send = await post(express().use(joined(b.tercet, answer), showError));
    const response = await carelessly(a, send);
    expect([response.status, await response.text()]).toEqual([200, 'first']);
  });

  test('an answer that Node refuses goes to the error handler', async () => {
    const { b } = await twoBanks();
    const wrong: RequestHandler = (_, response) => response.end(42);
    const send = await post(express().use(joined(b.tercet, wrong), showError));
    expect(await (await send({})).text()).toContain('"chunk" argument');
  });
});

test('joined() refuses what it cannot run', async () => {
  const { b } = await twoBanks();
  for (const handlers of [[], ['/path'], [showError]] as any[]) {
    await refused(() => joined(b.tercet, ...handlers), 'INVALID_ARGUMENT', /takes the handlers/);
  }
  await refused(() => joined(parseByEvents as any), 'INVALID_ARGUMENT', /a Tercet instance/);
});
