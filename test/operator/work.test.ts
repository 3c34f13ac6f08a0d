import { expect, test } from 'vitest';
import { newTransactionId } from '../../packages/model/ids.js';
import type { Work } from '../../packages/model/rpc/index.js';
import { systemEnvironment } from '../../packages/kit/system.js';
import { createDatabase } from '../support/databases.js';
import { until } from '../support/wait.js';
import { refused } from '../support/world.js';
import { NEVER_MS, startNode, viewWhen } from './office.js';

const service = 'shop';
const database = 'd'.repeat(16);
const traceOf = (digit: string) => `00-${digit.repeat(32)}-${digit.repeat(16)}-01`;

/** A participant that speaks the protocol itself, as one in another language would. */
async function connect() {
  const node = await startNode((await createDatabase('sqlite')).url, { retryMax: 100 });
  const work: Work[] = [];
  const channel = node.engine.connect({ closed() {}, frame: (frame) => void work.push(...frame.work) });
  channel.send({ hello: { service, database, actions: ['a'], steps: ['s'], capacity: 9 }, requests: [], outcomes: [] });
  const transactionId = newTransactionId(systemEnvironment());
  return { node, work, channel, start: { transactionId, service, timeoutMs: NEVER_MS }, transactionId };
}

test("work carries its branch's trace, or else its transaction's, and a permanent failure is stuck at once", async () => {
  const { node, work, channel, start, transactionId } = await connect();
  const { engine } = node;
  await refused(engine.handle({ op: 'begin', ...start, traceparent: traceOf('0') }), 'INVALID_ARGUMENT', /traceparent/);
  await engine.handle({ op: 'begin', ...start, traceparent: traceOf('1') });
  const branch = { op: 'register', transactionId, service, action: 'a', database, digest: 'd' } as const;
  await engine.handle({ ...branch, position: '1', payload: Uint8Array.of(2, 7), traceparent: traceOf('2') });
  await engine.handle({ ...branch, position: '2', payload: Uint8Array.of(9) });
  const used = { tries: ['1', '2'], calls: [], attempts: [] };
  await engine.handle({ op: 'commit', transactionId, service, used, reportWaitMs: 0, waitMs: 0 });

  const first = await until(() => work[0], 'the first confirm');
  channel.send({ requests: [], outcomes: [{ workId: first.workId, kind: 'done' }] });
  const { workId } = await until(() => work[1], 'the second confirm');
  channel.send({ requests: [], outcomes: [{ workId, kind: 'failed', message: 'closed', permanent: true }] });
  expect(work.map(({ traceparent }) => traceparent)).toEqual([traceOf('2'), traceOf('1')]);
  expect((await viewWhen(node, transactionId, ({ branches }) => branches[1]?.failures)).branches).toMatchObject([
    { arguments: { form: 'encrypted' } },
    { arguments: { form: 'binary' }, stuck: true, failures: 1 },
  ]);
});

test("a permanent rejection uses up a step's attempts", async () => {
  const { node, work, channel, start, transactionId } = await connect();
  const steps = [{ name: 's', handler: 's', service, retry: { attempts: 50 } }];
  await node.engine.handle({ op: 'startSaga', ...start, name: 'buy', steps, input: Uint8Array.of(), waitMs: 0 });
  const { workId, traceparent } = await until(() => work[0], 'the step');
  expect(traceparent).toBeUndefined();
  channel.send({ requests: [], outcomes: [{ workId, kind: 'rejected', message: 'declined', permanent: true }] });
  const view = await viewWhen(node, transactionId, ({ timeline }) => timeline.some(({ type }) => type === 'failed'));
  expect(view).toMatchObject({ status: 'cancelling', reason: { message: 'declined' } });
});
