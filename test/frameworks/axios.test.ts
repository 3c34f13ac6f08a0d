import { createServer, type RequestListener } from 'node:http';
import { createRequire } from 'node:module';
import axios, { type AxiosError, type AxiosStatic, type CreateAxiosDefaults } from 'axios';
import axiosRetry from 'axios-retry';
import { interceptCalls } from 'tercet/axios';
import { describe, expect, test } from 'vitest';
import { until } from '../support/wait.js';
import { type Bank, fail, outcomeOf, refused, SHORT_TIMEOUT_MS, thenCancel } from '../support/world.js';
import { serve } from '../support/world-http.js';
import { HEADER, released, STORES, twoBanks } from './banks.js';
import { listening } from './servers.js';

const listen = (listener: RequestListener) => listening(createServer(listener));
const echoHeader = () => listen((request, response) => response.end(request.headers[HEADER] ?? 'none'));
const redirectTo = (location: string) => listen((_, response) => response.writeHead(307, { location }).end());

function clientOf({ tercet }: Bank, urls: string[], defaults: CreateAxiosDefaults = {}) {
  const hosts = urls.map((url) => new URL(url).host);
  return interceptCalls(tercet, axios.create({ proxy: false, ...defaults }), { hosts });
}

describe.each(['http', 'fetch'] as const)('with the %s adapter', (adapter) => {
  test.each(STORES)('each request is one call, in its own transaction, on $store', async ({ options }) => {
    const { a, b } = await twoBanks(options);
    const url = await serve(b.tercet, () => b.debit(10));
    const http = clientOf(a, [url], { adapter, baseURL: url });
    const twice = () => a.tercet.transaction(async () => [(await http.post('/')).data, (await http.post('/')).data]);
    expect(await Promise.all([twice(), twice()])).toEqual(Array(2).fill(['held 10', 'held 10']));
    expect(await b.account()).toEqual({ balance: 60, frozen: 0 });
  });

  test('a status of 400 poisons the scope, though validateStatus lets it through', async () => {
    const { a } = await twoBanks();
    const url = await listen((_, response) => response.writeHead(400).end('no'));
    const http = clientOf(a, [url], { adapter, validateStatus: () => true });
    const run = a.tercet.transaction(async () => {
      await a.debit(30);
      expect(await http.post(`${url}/credits?token=secret`)).toMatchObject({ status: 400, data: 'no' });
    });
    await refused(run, 'TRANSACTION_CANCELLED', /POST http:.*\/credits answered 400/);
    await released(a);
  });

  test('only a named host gets the header, and a copied one is dropped', async () => {
    const { a } = await twoBanks();
    const [named, other] = [await echoHeader(), await echoHeader()];
    const http = clientOf(a, [named], { adapter, baseURL: named, headers: { 'Tercet-Transaction': 'copied' } });
    expect((await http.get(named)).data).toBe('none');
    expect((await a.tercet.transaction(() => http.get(other))).data).toBe('none');
    await thenCancel(a.tercet, async () => expect((await http.get('/')).data).toContain(a.tercet.transactionId));
  });
});

test('a redirect keeps the header only to a named host, and the fetch adapter follows none', async () => {
  const { a } = await twoBanks();
  const [named, other] = [await echoHeader(), await echoHeader()];
  const [toNamed, toOther] = [await redirectTo(named), await redirectTo(other)];
  let redirects = 0;
  const http = clientOf(a, [named, toNamed, toOther], { beforeRedirect: () => void redirects++ });
  await thenCancel(a.tercet, async () => {
    expect((await http.get(toNamed)).data).toContain(a.tercet.transactionId);
    expect((await http.get(toOther)).data).toBe('none');
    await expect(http.get(toOther, { adapter: 'fetch' })).rejects.toMatchObject({ response: { status: 307 } });
  });
  expect(redirects).toBe(2);
  expect((await http.get(toOther, { adapter: 'fetch' })).data).toBe('none');
});

test("with either adapter, a request gives up at the transaction's deadline, or at its own signal", async () => {
  const { a } = await twoBanks();
  let open = 0;
  const url = await listen((_, response) => {
    open++;
    response.on('close', () => open--);
  });
  const http = clientOf(a, [url]);
  const own = new AbortController();
  const post = (adapter: string, signal: AbortSignal) =>
    outcomeOf(a.tercet.transaction(() => http.post(url, '', { adapter, signal }), { timeoutMs: SHORT_TIMEOUT_MS }));
  const late = ['http', 'fetch'].map((adapter) => post(adapter, new AbortController().signal));
  const aborted = post('http', own.signal);
  await until(() => open === 3, 'the requests');
  own.abort();
  expect(await aborted).toMatchObject({ code: 'ERR_CANCELED' });
  const timeout = { code: 'TRANSACTION_CANCELLED', reason: { kind: 'timeout' } };
  expect(await Promise.all(late)).toMatchObject([timeout, timeout]);
  await until(() => open === 0, 'the connections to close');
});

describe('a request whose first delivery reserves and then fails', () => {
  async function flaky() {
    const { a, b } = await twoBanks();
    let deliveries = 0;
    const url = await serve(b.tercet, () => b.debit(30).then(() => ++deliveries > 1 || fail()));
    return { a, b, url, deliveries: () => deliveries };
  }

  test.each(['before', 'after'])('is not sent again by axios-retry, set up %s', async (when) => {
    const { a, b, url, deliveries } = await flaky();
    const http = axios.create({ proxy: false });
    const retry = () => axiosRetry(http, { retryCondition: () => true });
    if (when === 'before') retry();
    interceptCalls(a.tercet, http, { hosts: ['127.0.0.1'] });
    if (when === 'after') retry();
    await refused(
      a.tercet.transaction(() => http.post(url)),
      'TRANSACTION_CANCELLED',
    );
    expect(deliveries()).toBe(1);
    await released(b);
  });

  test('is not sent again from its config, by another instance or from another transaction', async () => {
    const { a, url, deliveries } = await flaky();
    const http = clientOf(a, [url]);
    const { config } = (await outcomeOf(a.tercet.transaction(() => http.post(url)))) as AxiosError;
    await refused(axios.request(config!), 'TRANSACTION_CLOSED');
    await a.tercet.transaction(() => refused(http.request(config!), 'TRANSACTION_CLOSED'));
    expect(deliveries()).toBe(1);
  });

  test('can be made again after an attempt, with one effect', async () => {
    const { a, b, url } = await flaky();
    const http = clientOf(a, [url]);
    await a.tercet.transaction(() => a.tercet.attempt(() => http.post(url)).catch(() => http.post(url)));
    expect(await b.account()).toEqual({ balance: 70, frozen: 0 });
  });

  test('is retried as usual outside a transaction', async () => {
    const { a } = await twoBanks();
    let deliveries = 0;
    const url = await listen((_, response) => response.writeHead(++deliveries < 3 ? 503 : 200).end());
    const http = clientOf(a, [url]);
    axiosRetry(http);
    expect([(await http.get(url)).status, deliveries]).toEqual([200, 3]);
  });
});

test('a request that was aborted before it was sent poisons the scope too', async () => {
  const { a } = await twoBanks();
  const url = await echoHeader();
  const run = a.tercet.transaction(() => outcomeOf(clientOf(a, [url]).get(url, { signal: AbortSignal.abort() })));
  await refused(run, 'TRANSACTION_CANCELLED', /canceled/);
});

test("the instance's transforms run once, and its errors are of its own copy of axios", async () => {
  const { a } = await twoBanks();
  const url = await listen((request, response) => request.pipe(response.writeHead(422)));
  const required = createRequire(import.meta.url)('axios') as AxiosStatic;
  const transforms = {
    transformRequest: (data: string) => `${data}>`,
    transformResponse: (data: string) => `${data}<`,
  };
  const http = interceptCalls(a.tercet, required.create({ proxy: false, ...transforms }), { hosts: ['127.0.0.1'] });
  const error = await outcomeOf(a.tercet.transaction(() => http.post(url, 'body')));
  expect(error).toBeInstanceOf(required.AxiosError);
  expect(error).toMatchObject({ response: { status: 422, data: 'body><' } });
});

test('wrong arguments are refused', async () => {
  const { a } = await twoBanks();
  const intercept = (hosts: any, instance: any = axios.create()) => interceptCalls(a.tercet, instance, { hosts });
  for (const host of ['http://bank-b', 'bank-b/credits', '*.internal', 'bank-b:99999', 'user:secret@bank-b', '']) {
    expect((await refused(() => intercept([host]), 'INVALID_ARGUMENT', /no scheme/)).message).not.toContain('secret');
  }
  await refused(() => intercept('bank-b'), 'INVALID_ARGUMENT', /an array/);
  await refused(() => intercept(['bank-b'], {}), 'INVALID_ARGUMENT', /axios.create/);
  await refused(() => intercept(['bank-c'], intercept(['bank-b'])), 'INVALID_ARGUMENT', /already/);
});
