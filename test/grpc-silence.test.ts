// Behind a proxy, pings are answered whatever has become of the peer. So here each end's HTTP/2 works, and only its frames stop.
import { Client, credentials } from '@grpc/grpc-js';
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import type { ServedEngine } from '../packages/coordinator/servers/grpc/coordinator-service.js';
import { serveGrpc } from '../packages/coordinator/servers/grpc/server.js';
import { systemEnvironment } from '../packages/kit/system.js';
import { encodeParticipantFrame } from '../packages/protocol/frames.js';
import { CoordinatorServiceService } from '../packages/protocol/generated/tercet/v1/coordinator.js';
import { SILENCE_MAX_MS, unchanged } from '../packages/protocol/grpc-options.js';
import { call, HELLO, openStream, startCoordinator } from './grpc-support/clients.js';
import { LOOPBACK } from './support/ports.js';
import { until } from './support/wait.js';

beforeEach(() => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  return () => void vi.useRealTimers();
});

/** Welcomes each stream, and answers its requests until it is frozen. */
async function startServer() {
  const state = { frozen: false, requests: 0, closings: 0 };
  const engine: ServedEngine = {
    ready: true,
    onReadyChange: () => () => {},
    handle: () => Promise.reject(new Error('unused')),
    accept: (peer) => ({
      frame({ hello, requests }) {
        state.requests += requests.length;
        const answers = requests.flatMap(({ id, request }) => (request instanceof Error ? { id, error: request } : []));
        if (!state.frozen) peer.send({ welcome: hello && { logId: 'log' }, answers, work: [] });
      },
      closed: () => void state.closings++,
    }),
  };
  const server = await serveGrpc(engine, { host: LOOPBACK, port: 0 }, systemEnvironment());
  onTestFinished(() => server.close());
  return { address: server.address, state };
}

test('a service leaves a coordinator that stops answering', async () => {
  const { address, state } = await startServer();
  const { frames, endings } = openStream(address);
  await until(() => frames[0], 'the welcome');
  state.frozen = true;
  vi.advanceTimersByTime(SILENCE_MAX_MS - 1);
  await until(() => state.requests > 0, 'a probe');
  expect(endings).toEqual([]);
  vi.advanceTimersByTime(1);
  expect(endings).toMatchObject([{ cause: { code: 'UNAVAILABLE', message: expect.stringContaining('silent') } }]);
});

test('an idle stream is kept at both ends, and its probes are not shown to the service', async () => {
  const { address } = await startCoordinator();
  const { channel, frames, endings } = openStream(address);
  channel.send({ hello: { ...HELLO, features: ['probes'] }, requests: [], outcomes: [] });
  await until(() => frames[0], 'the welcome');
  for (let ms = 0; ms < 5 * SILENCE_MAX_MS; ms += 1_000) {
    vi.advanceTimersByTime(1_000);
    // On another connection, so it breaks no silence. It takes longer than a probe and its answer.
    await call(address, { op: 'unfinished', transactionIds: [] });
  }
  expect([frames.length, endings]).toEqual([1, []]);
});

test('a coordinator ends a silent stream, but only of a service that promised to probe', async () => {
  const { address, state } = await startServer();
  const client = new Client(address, credentials.createInsecure(), { 'grpc.enable_http_proxy': 0 });
  onTestFinished(() => client.close());
  async function openSilent(features: string[]) {
    const stream = client.makeBidiStreamRequest(CoordinatorServiceService.participate.path, unchanged, unchanged);
    const seen = { frames: 0, ending: '' };
    stream.on('data', () => seen.frames++).on('error', ({ message }: Error) => (seen.ending = message));
    const greet = () =>
      stream.write(encodeParticipantFrame({ hello: { ...HELLO, features }, requests: [], outcomes: [] }));
    onTestFinished(() => stream.cancel());
    greet();
    await until(() => seen.frames, 'the welcome');
    return { seen, greet };
  }
  const [probing, older] = [await openSilent(['probes']), await openSilent([])];
  vi.advanceTimersByTime(2 * SILENCE_MAX_MS);
  expect(await until(() => probing.seen.ending, 'the end')).toContain('sent nothing for 10000 ms');
  older.greet();
  await until(() => older.seen.frames === 2, 'an answer on the other stream');
  expect(state.closings).toBe(1);
});
