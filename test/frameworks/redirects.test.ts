import { createServer, type IncomingMessage, type RequestListener } from 'node:http';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { refused, thenCancel, World } from '../support/world.js';
import { serve } from '../support/world-http.js';
import { HEADER, released } from './banks.js';
import { listening } from './servers.js';

const listen = (listener: RequestListener) => listening(createServer(listener));

/** Answers `/307?to=URL` with that redirect, and anything else with what it was sent. */
async function startServer() {
  const requests: IncomingMessage[] = [];
  const origin = await listen((request, response) => {
    requests.push(request);
    const { pathname, searchParams } = new URL(request.url!, 'http://localhost');
    const location = searchParams.get('to');
    void text(request).then((body) => {
      if (location !== null) return response.writeHead(Number(pathname.slice(1)), { location }).end();
      const { authorization, 'content-type': type, [HEADER]: header } = request.headers;
      response.end(JSON.stringify({ method: request.method, body, type, authorization, hasHeader: !!header }));
    });
  });
  const redirect = (to: string, status = 307) => `${origin}/${status}?to=${encodeURIComponent(to)}`;
  return { origin, redirect, requests };
}

test('a redirect to a listed origin takes part in the transaction', async () => {
  const world = await World.create();
  const [b, gateway] = [await world.bank('bank-b'), await startServer()];
  const url = await serve(b.tercet, () => b.debit(30));
  const shop = await world.service('shop', { redirectOrigins: [url] });
  await thenCancel(shop, () => shop.fetch(gateway.redirect(url), { method: 'POST' }));
  await released(b);
});

test('a redirect to any other origin fails the call and is not sent, at whatever hop', async () => {
  const [first, listed, other] = [await startServer(), await startServer(), await startServer()];
  const shop = await (await World.create()).service('shop', { redirectOrigins: [listed.origin] });
  for (const url of [first.redirect(other.origin), first.redirect(listed.redirect(other.redirect(first.origin)))]) {
    await refused(
      shop.transaction(() => shop.fetch(url)),
      'CALL_FAILED',
      /which is not in redirectOrigins/,
    );
  }
  expect(other.requests).toEqual([]);
  // Outside a transaction there is no header to guard.
  expect(await (await shop.fetch(first.redirect(other.origin))).json()).toMatchObject({ hasHeader: false });
});

test('with a list, redirects are followed as fetch follows them', async () => {
  const [first, listed] = [await startServer(), await startServer()];
  const world = await World.create();
  const [plain, listing] = [await world.service('a'), await world.service('b', { redirectOrigins: [listed.origin] })];
  const seenBy = async (tercet: typeof plain) => {
    const seen: object[] = [];
    await thenCancel(tercet, async () => {
      for (const status of [301, 302, 303, 307, 308]) {
        for (const [method, to] of [
          ['POST', '/here'],
          ['PUT', listed.origin],
        ] as const) {
          const init = { method, body: 'é', headers: { authorization: 'Bearer a' } };
          const url = first.redirect(to, status);
          for (const response of [await tercet.fetch(url, init), await tercet.fetch(new Request(url, init))]) {
            seen.push({ url: response.url, redirected: response.redirected, ...((await response.json()) as object) });
          }
        }
      }
    });
    return seen;
  };
  const seen = await seenBy(listing);
  expect(seen).toEqual(await seenBy(plain));
  expect(seen).toMatchObject(Array(20).fill({ redirected: true, hasHeader: true }));
});

test('a redirect that cannot be followed fails the call, unless it was asked for', async () => {
  const server = await startServer();
  const loop = await listen((_, response) => response.writeHead(302, { location: '/' }).end());
  const shop = await (await World.create()).service('shop', { redirectOrigins: [] });
  const stream = { method: 'POST', body: new Blob(['a']).stream(), duplex: 'half' } as const;
  const failures: [string, RegExp, RequestInit?][] = [
    [loop, /more than 20 times/],
    [server.redirect('data:,a'), /not an HTTP URL/],
    [server.redirect('/'), /stream cannot be sent again/, stream],
  ];
  for (const [url, cause, init] of failures) {
    await refused(
      shop.transaction(() => shop.fetch(url, init)),
      'CALL_FAILED',
      cause,
    );
  }
  await thenCancel(shop, async () => expect((await shop.fetch(loop, { redirect: 'manual' })).status).toBe(302));
});

test('with no list, each other origin is followed with the header, and warned of once', async () => {
  const [first, other] = [await startServer(), await startServer()];
  const warnings: object[] = [];
  const logger = { info() {}, error() {}, warn: (fields: object) => void warnings.push(fields) };
  const shop = await (await World.create()).service('shop', { logger });
  await thenCancel(shop, async () => {
    for (const to of ['/here', other.origin, other.origin]) {
      expect(await (await shop.fetch(first.redirect(to))).json()).toMatchObject({ hasHeader: true });
    }
  });
  expect(warnings).toEqual([{ from: first.origin, to: other.origin }]);
});

test('a wrong list is refused, and no secret in it is quoted', async () => {
  const world = await World.create();
  const create = (redirectOrigins: unknown) => () => world.instance('shop', { redirectOrigins } as never);
  await refused(create('https://bank-b'), 'INVALID_ARGUMENT', /an array of origins/);
  for (const origin of ['bank-b:8080', 'https://*.bank', 'https://bank/credit', 'https://a:secret@bank', undefined]) {
    expect((await refused(create([origin]), 'INVALID_ARGUMENT', /an origin such as/)).message).not.toContain('secret');
  }
});
