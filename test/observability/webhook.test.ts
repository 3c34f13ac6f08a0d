import { createHmac } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { Webhook } from 'standardwebhooks';
import { expect, onTestFinished, test, vi } from 'vitest';
import { type EngineEvent, Events } from '../../packages/coordinator/common/events.js';
import {
  ATTEMPTS_MAX,
  PENDING_MAX,
  startWebhook,
  type WebhookOptions,
} from '../../packages/coordinator/observability/webhook.js';
import { systemEnvironment } from '../../packages/kit/system.js';
import { FakeClock } from '../../packages/testing/fake-clock.js';
import { LOOPBACK } from '../support/ports.js';
import { until } from '../support/wait.js';

const secret = 'hunter2-hunter2-hunter2';
const DEAD = { messageId: 'm', queue: 'paid', service: 'shop', atMs: 2 };
const OF = { transactionId: 't', kind: 'tcc', service: 'shop', key: 'ordér-1', atMs: 2 } as const;
const BRANCH = { position: '1', service: 'bank', action: 'debit', phase: 'confirm', failures: 10 } as const;
const dead: EngineEvent = { type: 'messageDead', ...DEAD, lastError: 'card 4111' };
const alarms = { open: async () => [], close: async () => {} };

/** The receiver gives these statuses in turn, and then the last for ever. With 0 it says nothing. */
const start = (...statuses: number[]) => startWith({ secret }, statuses);

async function startWith(options: Omit<WebhookOptions, 'url'>, statuses: number[]) {
  const received: { request: IncomingMessage; body: string }[] = [];
  const server = createServer((request, response) => {
    void text(request).then((body) => {
      const status = statuses[received.push({ request, body }) - 1] ?? statuses.at(-1);
      if (status) response.writeHead(status, { location: '/elsewhere' }).end();
    });
  });
  await once(server.listen(0, LOOPBACK), 'listening');
  const logged: Record<string, unknown>[] = [];
  const log = (fields: object, message: string) => void logged.push({ ...fields, message });
  const clock = new FakeClock();
  const environment = { ...systemEnvironment({ info: log, warn: log, error: log }), clock };
  const events = new Events(environment.logger);
  const url = `http://user:hunter2%40@${LOOPBACK}:${(server.address() as AddressInfo).port}/hunter2?key=hunter2`;
  const webhook = startWebhook(
    { observe: (listener) => events.observe(listener), alarms },
    { url, ...options },
    environment,
  );
  async function stop() {
    await Promise.all([webhook.stop(), clock.advance(1_000)]);
  }
  onTestFinished(async () => {
    await stop();
    server.close().closeAllConnections();
    expect(JSON.stringify(logged)).not.toContain('hunter2');
  });
  const advanceUntil = (stepMs: number, done: () => unknown) =>
    until(async () => done() || (await clock.advance(stepMs), false), 'the webhook');
  return { events, received, logged, clock, stop, advanceUntil };
}

test('what is stuck or dead is posted and signed, without its error', async () => {
  const { events, received, clock } = await start(204);
  events.emit({ type: 'started', ...OF, createdMs: 1 });
  events.emit({ type: 'stuck', ...OF, createdMs: 1, work: { ...BRANCH, lastError: 'card 4111' } });
  events.emit(dead);
  await clock.advance(0);
  await until(() => received.length === 2, 'both notices');
  const bodies = received.map(({ request: { headers, url }, body }) => {
    const [id, timestamp] = [String(headers['webhook-id']), String(headers['webhook-timestamp'])];
    const signature = createHmac('sha256', secret).update(`${id}.${timestamp}.${body}`).digest('base64');
    expect([headers['webhook-signature'], +timestamp]).toEqual([`v1,${signature}`, Math.floor(clock.wallMs() / 1000)]);
    expect([url, headers.authorization]).toEqual(['/hunter2?key=hunter2', `Basic ${btoa('user:hunter2@')}`]);
    return JSON.parse(body.replace(id, 'ID')) as object;
  });
  expect(bodies).toContainEqual({ id: 'ID', type: 'transaction.stuck', ...OF, branch: BRANCH });
  expect(bodies).toContainEqual({ id: 'ID', type: 'message.dead', ...DEAD });
});

test.each([true, undefined])(
  'with standardWebhooks %s, their library is satisfied or the start warns',
  async (isStandard) => {
    const secret = `whsec_${btoa('k'.repeat(32))}`;
    const { events, received, logged, clock } = await startWith({ secret, isStandard }, [204]);
    events.emit(dead);
    await clock.advance(0);
    const { request, body } = await until(() => received[0], 'the notice');
    const now = vi.spyOn(Date, 'now').mockReturnValue(clock.wallMs());
    onTestFinished(() => now.mockRestore());
    const verify = () => new Webhook(secret).verify(body, request.headers as Record<string, string>);
    if (isStandard) expect([verify(), logged]).toMatchObject([{ type: 'message.dead' }, []]);
    else expect(logged).toMatchObject([{ message: expect.stringContaining('standardWebhooks') }]);
  },
);

test('a redirect, an error and silence are each retried with the same id', async () => {
  const { events, received, logged, clock, stop } = await start(307, 500, 0, 200);
  events.emit(dead);
  // Time stands still while a request is on its way, so that only the silent one times out.
  await clock.advance(0);
  await until(() => logged.length > 0, 'the first failure');
  expect(logged).toMatchObject([{ messageId: 'm', error: 'status 307' }]);
  await until(async () => received.length >= 4 || (await clock.advance(200), false), 'the retries');
  await stop();
  expect(new Set(received.map(({ request, body }) => request.url + body)).size).toBe(1);
});

test('a notice is given up in the end, and says so', async () => {
  const { events, logged, advanceUntil } = await start(500);
  events.emit(dead);
  await advanceUntil(300_000, () => logged.length === 2);
  expect(logged[1]).toMatchObject({
    messageId: 'm',
    attempts: ATTEMPTS_MAX,
    message: expect.stringMatching(/gave up/),
  });
});

test('the pending notices are bounded, and a receiver that hangs does not hold up the stop', async () => {
  const { events, received, logged, clock, stop } = await start(0);
  for (let count = 0; count < PENDING_MAX + 2; count++) events.emit({ ...dead, messageId: `m${count}` });
  await clock.advance(0);
  await until(() => received.length === 8, 'a round of requests');
  await stop();
  expect([logged[0], logged[1], logged.at(-1)]).toMatchObject([{ dropped: 1 }, { dropped: 2 }, { count: PENDING_MAX }]);
  expect(clock.timerCount).toBe(0);
});

test.each([
  { url: 'hunter2', secret },
  { url: 'file:///hunter2', secret },
  { url: `http://${LOOPBACK}/`, secret: 'hunter2' },
  { url: `http://${LOOPBACK}/`, secret, isStandard: true },
])('bad options %# are refused unquoted', (options) => {
  expect(() => startWebhook({ observe: () => () => {}, alarms }, options, systemEnvironment())).toThrow(
    expect.objectContaining({ code: 'INVALID_ARGUMENT', message: expect.not.stringContaining('hunter2') }),
  );
});
