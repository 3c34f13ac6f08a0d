import { writeFileSync } from 'node:fs';
import { describe, expect, test, vi } from 'vitest';
import { AUDITED_ACTIONS, ROUTE_NAMES, ROUTES } from '../../packages/admin-api/contract.js';
import { until } from '../support/wait.js';
import { startAdmin, TOKENS } from './index.js';
import { adminForTest, bearer, GOOD_INPUT } from './requests.js';

const metrics = async () => ({ contentType: 'text/plain; version=0.0.4', body: 'tercet_up 1\n' });

/** Not taken from the table, so that a wrong role there fails here. */
const READS = [
  'whoAmI',
  'overview',
  'diagnose',
  'listCauses',
  'listDeadLetters',
  'searchTransactions',
  'getTransaction',
  'listServices',
  'listSchedules',
  'searchMessages',
  'getMessage',
  'searchAudit',
];

describe.each(ROUTE_NAMES)('%s', (name) => {
  const isAction = !READS.includes(name);

  async function watched(secured: boolean) {
    const admin = await adminForTest({ secured });
    return { ...admin, reached: name === 'whoAmI' ? vi.fn() : vi.spyOn(admin.backend, name) };
  }

  test('answers only the tokens that may call it', async () => {
    const { call, reached, backend } = await watched(true);
    const as = (token?: string) => call(name, GOOD_INPUT[name], bearer(token));
    const unauthenticated = { status: 401, json: { error: { code: 'UNAUTHENTICATED' } } };
    const denied = { status: 403, json: { error: { code: 'PERMISSION_DENIED' } } };

    expect(await as()).toMatchObject({ ...unauthenticated, headers: { 'www-authenticate': 'Bearer realm="tercet"' } });
    expect(await as(`${TOKENS.operator}x`)).toMatchObject(unauthenticated);
    expect(await as(TOKENS.service)).toMatchObject(denied);
    expect(reached).not.toHaveBeenCalled();
    expect(await as(TOKENS['read-only'])).toMatchObject(isAction ? denied : { status: 200 });
    expect(backend.audit).toEqual([]);

    const { status, json } = await as(TOKENS.operator);
    expect(status).toBe(200);
    expect(ROUTES[name].output.parse(json)).toEqual(json);
    if (name !== 'whoAmI')
      expect(reached).toHaveBeenLastCalledWith(expect.objectContaining(GOOD_INPUT[name]), 'on-call');
    expect(backend.audit).toMatchObject(isAction ? [{ action: name, actor: 'on-call' }] : []);
  });

  test('with no tokens configured, still refuses other pages and other host names', async () => {
    const { call, reached, url, address } = await watched(false);
    const port = address.split(':')[1];
    for (const headers of [
      { origin: 'http://other.example' },
      { origin: 'null' },
      { origin: 'http://127.0.0.1:1' },
      { 'sec-fetch-site': 'cross-site' },
      { 'sec-fetch-site': 'same-site', origin: url },
      { host: `other.example:${port}`, origin: `http://other.example:${port}`, 'sec-fetch-site': 'same-origin' },
    ]) {
      expect((await call(name, undefined, headers)).status, JSON.stringify(headers)).toBe(403);
    }
    expect(reached).not.toHaveBeenCalled();
    expect((await call(name, undefined, { origin: url, 'sec-fetch-site': 'same-origin' })).status).toBe(200);
  });
});

test.each(AUDITED_ACTIONS)('%s cannot be made by a link or a form', async (name) => {
  const { call, send, backend } = await adminForTest();
  for (const type of ['text/plain', 'application/x-www-form-urlencoded', 'text/plain; application/json', '']) {
    expect((await call(name, undefined, { 'content-type': type })).status).toBe(415);
  }
  for (const method of ['GET', 'OPTIONS']) {
    const { status, headers } = await send(ROUTES[name].path, { method });
    expect([status, headers.allow, headers['access-control-allow-origin']]).toEqual([405, 'POST', undefined]);
  }
  expect(backend.audit).toEqual([]);
});

test('says who the caller is', async () => {
  const secured = await adminForTest({ secured: true });
  const viewer = await secured.call('whoAmI', {}, { authorization: `bearer  ${TOKENS['read-only']}` });
  expect(viewer.json).toEqual({ name: 'viewer', role: 'read-only', authenticated: true });

  const open = await adminForTest();
  expect((await open.call('whoAmI')).json).toEqual({ name: 'anonymous', role: 'operator', authenticated: false });
  await open.call('pauseService');
  expect(open.backend.audit).toMatchObject([{ actor: 'anonymous' }]);
});

test('takes a token from nowhere but its header, and never repeats one', async () => {
  const { send, logged } = await adminForTest({ secured: true });
  const token = TOKENS.operator;
  for (const headers of [{ cookie: `token=${token}` }, { authorization: token }, bearer(`${token}x`)]) {
    const answer = await send(`/api/v1/whoami?token=${token}`, { headers });
    expect(answer.status).toBe(401);
    expect(JSON.stringify([answer, logged])).not.toContain(token);
  }
});

test('a token is rotated while the server runs', async () => {
  const { call, tokensPath } = await adminForTest({ secured: true });
  const next = 'the-next-token-of-an-operator';
  writeFileSync(tokensPath, `- { name: on-call, role: operator, token: ${next} }`);
  await until(async () => (await call('overview', {}, bearer(next))).status === 200, 'the new token to work');
  expect((await call('overview', {}, bearer(TOKENS.operator))).status).toBe(401);
});

test('/metrics needs a role, and passes the same guards', async () => {
  const { send } = await adminForTest({ secured: true, metrics });
  const scrape = (token?: string, headers = {}) => send('/metrics', { headers: { ...bearer(token), ...headers } });
  const refused = [
    scrape(),
    scrape(TOKENS.service),
    scrape(TOKENS.operator, { host: 'other.example' }),
    scrape(TOKENS.operator, { 'sec-fetch-site': 'cross-site' }),
  ];
  expect((await Promise.all(refused)).map(({ status }) => status)).toEqual([401, 403, 403, 403]);
  for (const token of [TOKENS['read-only'], TOKENS.operator]) {
    const headers = { 'content-type': 'text/plain; version=0.0.4' };
    expect(await scrape(token)).toMatchObject({ status: 200, text: 'tercet_up 1\n', headers });
  }
});

test.each(['/healthz', '/readyz'])('%s is open to all', async (path) => {
  const { send } = await adminForTest({ secured: true });
  expect(await send(path, { headers: { host: 'balancer.example' } })).toMatchObject({ status: 200, text: 'ok\n' });
});

test('answers to loopback, IP literals and the names that it is given', async () => {
  const { send, call } = await adminForTest({ allowedHosts: ['Tercet.example'] });
  const statusFor = async (host: string) => (await send('/openapi.json', { headers: { host } })).status;
  for (const host of ['localhost:7092', 'LOCALHOST', '[::1]:7092', '192.0.2.1', 'tercet.example.:443']) {
    expect(await statusFor(host), host).toBe(200);
  }
  for (const host of [
    'localhost.example',
    '127.0.0.1.example',
    'a.tercet.example',
    'localhost@a.example',
    '[a]',
    '.',
  ]) {
    expect(await statusFor(host), host).toBe(403);
  }
  const behindProxy = { host: 'tercet.example:443', origin: 'https://tercet.example' };
  expect((await call('pauseService', undefined, behindProxy)).status).toBe(200);
});

test.each(['*', 'https://tercet.example', 'tercet.example:7092', ''])(
  'refuses to allow the host "%s"',
  async (host) => {
    await expect(startAdmin({ allowedHosts: [host] })).rejects.toThrow(/no scheme, port or wildcard/);
  },
);
