import { expect, test } from 'vitest';
import { CHECKS, selectChecks } from '../../packages/conformance/checks/index.js';
import { resultText } from '../../packages/cli/conformance.js';
import { type Result, runChecks } from '../../packages/conformance/run.js';
import type { Check } from '../../packages/conformance/trial.js';
import { grpcTransport } from '../../packages/protocol/grpc-transport.js';
import { createDatabase, describeEngines, type Engine, openKnex } from '../support/databases.js';
import { WAIT_TIMEOUT_MS } from '../support/wait.js';
import { BARRIER_FAULTS, READ_BEFORE_INSERT } from './faults/barrier.js';
import type { Fault } from './faults/fault.js';
import { HOLD_FAULTS } from './faults/hold.js';
import { INITIATOR_FAULTS } from './faults/initiator.js';
import { PARTICIPANT_FAULTS } from './faults/participant.js';
import { REFUSAL_FAULTS } from './faults/refusal.js';
import { altering, SHORT_TIMEOUT_MS, STREAM_FAULTS } from './faults/stream.js';
import { ReferenceService } from './reference-service.js';
import { withUnaryRequests } from './unary-transport.js';

const SILENT = { info() {}, warn() {}, error() {} };

const FAULTS = [
  ...BARRIER_FAULTS,
  ...PARTICIPANT_FAULTS,
  ...STREAM_FAULTS,
  ...INITIATOR_FAULTS,
  ...REFUSAL_FAULTS,
  ...HOLD_FAULTS,
];

type Setup = Pick<Fault, 'plant' | 'transport' | 'timeoutMs' | 'chanceMs'> & { engine?: Engine };

async function failuresOf(checks: readonly Check[], setup: Setup): Promise<Result[]> {
  const { engine = 'sqlite', timeoutMs = WAIT_TIMEOUT_MS, transport = grpcTransport, plant, chanceMs } = setup;
  const { url } = await createDatabase(engine);
  async function start(address: string) {
    const service = new ReferenceService(openKnex(url), { coordinator: transport(address), logger: SILENT });
    plant?.(service.tercet);
    await service.start();
    return service;
  }
  const results: Result[] = [];
  for await (const result of runChecks({
    checks,
    listen: { host: '127.0.0.1', port: 0 },
    timeoutMs,
    chanceMs,
    start,
  })) {
    results.push(result);
  }
  expect(results.map(({ check }) => check)).toEqual(checks);
  return results.filter(({ failure }) => failure);
}

async function expectCaught({ among, fails, ...setup }: Fault, engine?: Engine) {
  const failures = await failuresOf(selectChecks(among), { ...setup, engine });
  expect(failures.map(({ check }) => check.name)).toEqual(fails);
}

describeEngines('the reference service', (engine) => {
  test('passes', async () => {
    // The other groups do not depend on the database.
    const checks = engine === 'sqlite' ? CHECKS : selectChecks(['try', 'barrier', 'race', 'nested', 'values/common']);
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

test('every check is failed by some fault', () => {
  const failed = [...FAULTS, READ_BEFORE_INSERT].flatMap(({ fails }) => fails);
  expect(CHECKS.map(({ name }) => name).filter((name) => !failed.includes(name))).toEqual([]);
});

test('work that is never answered fails its check in the end, and the next check runs', async () => {
  const transport = altering((frame) => ({ ...frame, outcomes: [] }));
  const checks = selectChecks(['barrier/cancel-before-try', 'scope/apart']);
  expect((await failuresOf(checks, { transport, timeoutMs: SHORT_TIMEOUT_MS })).map(({ failure }) => failure)).toEqual([
    { expected: 'an Outcome of the cancel', happened: `that did not happen within ${SHORT_TIMEOUT_MS / 1_000} s` },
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
