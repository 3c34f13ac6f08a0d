import type { Tercet } from 'tercet';
import { expect, test } from 'vitest';
import { CHECKS, selectChecks } from '../../packages/conformance/checks/index.js';
import { resultText } from '../../packages/conformance/report.js';
import { type Result, runChecks } from '../../packages/conformance/run.js';
import type { Check } from '../../packages/conformance/trial.js';
import type { Transport } from '../../packages/core/transport.js';
import { grpcTransport } from '../../packages/protocol/grpc-transport.js';
import { createDatabase, describeEngines, type Engine, openKnex } from '../support/databases.js';
import { WAIT_TIMEOUT_MS } from '../support/wait.js';
import { type Fault, FAULTS, READ_BEFORE_INSERT } from './faults.js';
import { ReferenceService } from './reference-service.js';
import { withUnaryRequests } from './unary-transport.js';

const SILENT = { info() {}, warn() {}, error() {} };

interface Setup {
  engine?: Engine;
  timeoutMs?: number;
  transport?: (address: string) => Transport;
  plant?: (tercet: Tercet) => void;
}

async function failuresOf(checks: readonly Check[], setup: Setup): Promise<Result[]> {
  const { engine = 'sqlite', timeoutMs = WAIT_TIMEOUT_MS, transport = grpcTransport, plant } = setup;
  const { url } = await createDatabase(engine);
  async function start(address: string) {
    const service = new ReferenceService(openKnex(url), { coordinator: transport(address), logger: SILENT });
    plant?.(service.tercet);
    await service.start();
    return service;
  }
  const results: Result[] = [];
  for await (const result of runChecks({ checks, listen: { host: '127.0.0.1', port: 0 }, timeoutMs, start })) {
    results.push(result);
  }
  expect(results.map(({ check }) => check)).toEqual(checks);
  return results.filter(({ failure }) => failure);
}

function altering(alterFrame: Fault['alterFrame'] = (frame) => frame) {
  return (address: string): Transport => ({
    label: address,
    connect(receiver) {
      const channel = grpcTransport(address).connect(receiver);
      return { send: (frame) => channel.send(alterFrame(frame)), close: () => channel.close() };
    },
  });
}

async function expectCaught({ among, fails, plant, alterFrame }: Fault, engine?: Engine) {
  const failures = await failuresOf(selectChecks(among), { engine, plant, transport: altering(alterFrame) });
  expect(failures.map(({ check }) => check.name)).toEqual(fails);
}

describeEngines('the reference service', (engine) => {
  test('passes', async () => {
    // This one takes seconds, and uses no database.
    const checks = engine === 'sqlite' ? CHECKS : selectChecks([], ['transaction/outcome-unknown']);
    expect((await failuresOf(checks, { engine })).map(resultText)).toEqual([]);
  });

  if (engine === 'postgres')
    test(`is caught with ${READ_BEFORE_INSERT.name}`, () => expectCaught(READ_BEFORE_INSERT, engine));
});

test('a service that makes its requests as unary calls passes', async () => {
  const checks = selectChecks(['join', 'stream/lost-answers', 'stream/unavailable', 'transaction/lost-replies']);
  expect((await failuresOf(checks, { transport: withUnaryRequests })).map(resultText)).toEqual([]);
});

test.each(FAULTS)('$name fails the right checks', (fault) => expectCaught(fault));

test('work that is never answered fails its check in the end, and the next check runs', async () => {
  const transport = altering((frame) => ({ ...frame, outcomes: [] }));
  const checks = selectChecks(['barrier/cancel-before-try', 'scope/caught-own-error']);
  expect((await failuresOf(checks, { transport, timeoutMs: 3_000 })).map(({ failure }) => failure)).toEqual([
    { expected: 'an Outcome of the cancel', happened: 'that did not happen within 3 s' },
  ]);
});

test('a request that the coordinator finds malformed is quoted with the failure', async () => {
  const transport = altering((frame) => ({
    ...frame,
    requests: frame.requests.map(({ id, request }) => ({ id, request: { ...request, position: '0' } as never })),
  }));
  const failures = await failuresOf(selectChecks(['join/empty']), { transport });
  expect(failures.map(resultText)).toEqual([expect.stringContaining('The coordinator said: A position')]);
});
