import { expect, onTestFinished, test } from 'vitest';
import { TercetError } from '../../kit/errors.js';
import { systemEnvironment } from '../../kit/system.js';
import { type Answer, FEATURES, type Request } from '../../model/rpc/index.js';
import type { Transport } from '../../model/rpc/transport.js';
import { FakeClock } from '../../testing/fake-clock.js';
import { CoordinatorLink } from './link.js';

const TIMEOUT_MS = 10_000;
const SEND: Request = { op: 'messaging', call: { op: 'confirm', messageId: 'order-1' }, waitMs: 0 };
const BEGIN: Request = { op: 'begin', transactionId: 'new', service: 'shop', timeoutMs: 1 };
const statusOf = (ref: string): Request => ({ op: 'status', ref, service: 'shop', waitMs: 0 });

/** An idle link to one of two coordinators, which fail the requests that `fails` picks. */
async function openLink(fails: (request: Request, stream: number) => boolean) {
  const clock = new FakeClock();
  let streams = 0;
  const coordinator = (label: string): Transport => ({
    label,
    connect(receiver) {
      const stream = ++streams;
      const answerTo = (id: number, request: Request): Answer =>
        fails(request, stream)
          ? { id, error: new TercetError('UNAVAILABLE', 'It is down.') }
          : ({ id, op: request.op, reply: {} } as Answer);
      return {
        send({ hello, requests }) {
          const answers = requests.map(({ id, request }) => answerTo(id, request as Request));
          receiver.frame({ welcome: hello && { logId: 'log', features: FEATURES }, answers, work: [] });
        },
        close() {},
      };
    },
  });
  const link = new CoordinatorLink(
    {
      transports: [coordinator('a'), coordinator('b')],
      connectTimeoutMs: TIMEOUT_MS,
      requestTimeoutMs: TIMEOUT_MS,
      hello: () => ({ service: 'shop', actions: [], capacity: 1 }),
      work() {},
    },
    { ...systemEnvironment({ info() {}, warn() {}, error() {} }), clock },
  );
  onTestFinished(() => link.close());
  await Promise.all([link.open(), clock.advance(TIMEOUT_MS / 2)]);
  const ask = (request: Request) =>
    link.request(request).then(
      () => 'served',
      (error: Error) => error.message,
    );
  return { clock, ask, streams: () => streams };
}

test("a broker's outage fails the request with its cause, and keeps the stream", async () => {
  const { clock, ask, streams } = await openLink(({ op }) => op === 'messaging');
  const [outcome] = await Promise.all([ask(SEND), clock.advance(TIMEOUT_MS)]);
  expect([outcome, streams()]).toEqual(['It is down.', 1]);
});

test('a request that fails once keeps the stream', async () => {
  let copies = 0;
  const { clock, ask, streams } = await openLink(() => ++copies === 1);
  const [outcome] = await Promise.all([ask(statusOf('contended')), clock.advance(TIMEOUT_MS)]);
  expect([outcome, streams()]).toEqual(['served', 1]);
});

test('a request that keeps failing keeps the stream, while others are served', async () => {
  const { clock, ask, streams } = await openLink((request) => 'ref' in request && request.ref === 'contended');
  const failing = ask(statusOf('contended'));
  for (let ms = 0; ms < TIMEOUT_MS; ms += 500) await Promise.all([ask(statusOf('other')), clock.advance(500)]);
  expect([await failing, streams()]).toEqual([expect.stringContaining('It is down.'), 1]);
});

test.each([
  ['serves nothing', statusOf('any'), 2_000],
  ['starts no transaction', BEGIN, 10],
])('a coordinator that %s is left', async (_, request, withinMs) => {
  const { clock, ask, streams } = await openLink((__, stream) => stream === 1);
  const outcome = ask(request);
  await clock.advance(withinMs);
  expect(streams()).toBe(2);
  expect(await outcome).toBe('served');
});
