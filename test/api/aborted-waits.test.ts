import { randomUUID } from 'node:crypto';
import { getEventListeners } from 'node:events';
import type { TransactionOptions } from 'tercet';
import { beforeEach, expect, test } from 'vitest';
import { deferred } from '../../packages/testing/deferred.js';
import { until } from '../support/wait.js';
import { fail, outcomeOf, reaches, refused, thenCancel, UNTOUCHED, World } from '../support/world.js';

/** A file's tests share a log. */
let key: string;
beforeEach(() => void (key = randomUUID()));

const GONE = new Error('the client hung up');

test('a signal that has aborted already, or is none, starts nothing', async () => {
  const bank = await (await World.create()).bank();
  const run = (signal: AbortSignal) => bank.tercet.transaction(() => bank.debit(30), { key, signal });
  expect(await outcomeOf(run(AbortSignal.abort(GONE)))).toBe(GONE);
  await refused(run(new AbortController() as never), 'INVALID_ARGUMENT', /signal must be an AbortSignal/);
  expect(await bank.tercet.status({ key })).toBeUndefined();
});

test('one that never aborts changes nothing, and keeps no listener', async () => {
  const bank = await (await World.create()).bank();
  const { signal } = new AbortController();
  await thenCancel(bank.tercet, () => bank.debit(30), { signal });
  expect(await bank.account()).toEqual(UNTOUCHED);
  await bank.tercet.prepare(() => bank.debit(30), { key, holdMs: 60_000, signal });
  await bank.tercet.confirm({ key }, { signal });
  expect(await bank.account()).toEqual({ balance: 70, frozen: 0 });
  expect(getEventListeners(signal, 'abort')).toEqual([]);
});

test.each([undefined, 'settled'] as const)(
  'ends a wait for phase two, and the decision stands (wait: %s)',
  async (wait) => {
    const bank = await (await World.create()).bank();
    const caller = new AbortController();
    bank.wire.holdWork();
    const run = outcomeOf(bank.tercet.transaction(() => bank.debit(30), { key, wait, signal: caller.signal }));
    await reaches(bank.tercet, { key }, 'confirming');
    caller.abort(GONE);
    expect(await run).toEqual(wait ? expect.objectContaining({ code: 'OUTCOME_UNKNOWN', cause: GONE }) : 'held 30');
    await bank.wire.releaseWork(1);
    await reaches(bank.tercet, { key }, 'confirmed');
  },
);

test('ends the waits for a run that is still trying, which goes on', async () => {
  const { tercet } = await (await World.create()).bank();
  const [caller, mayEnd] = [new AbortController(), deferred()];
  const [ref, terms] = [{ key }, { holdMs: 60_000, signal: caller.signal }];
  const first = tercet.prepare(() => mayEnd.promise, { ...ref, holdMs: 60_000 });
  await reaches(tercet, ref, 'trying');
  const waits = [
    tercet.prepare(() => {}, { ...ref, ...terms }),
    tercet.extend(ref, terms),
    tercet.confirm(ref, { signal: caller.signal }),
  ];
  await until(() => getEventListeners(caller.signal, 'abort').length === waits.length, 'all to wait');
  caller.abort(GONE);
  for (const error of await Promise.all(waits.map((each) => refused(each, 'OUTCOME_UNKNOWN')))) {
    expect(error.cause).toBe(GONE);
  }
  mayEnd.resolve();
  await first;
  expect((await tercet.status(ref))?.status).toBe('prepared');
});

test.each(['transaction', 'saga'])("ends a %s's wait for the cancels that would free its key", async (kind) => {
  const bank = await (await World.create()).bank();
  const { tercet } = bank;
  const [caller, mayUndo] = [new AbortController(), deferred()];
  const undo = () => mayUndo.promise;
  const reserve = bank.action('reserve', { try() {}, cancel: undo }, { external: true });
  const buy = tercet.saga('buy', [
    { name: 'reserve', external: true, run() {}, compensate: undo },
    { name: 'pay', run: () => fail() },
  ]);
  const run = (options: TransactionOptions): Promise<unknown> =>
    kind === 'saga' ? buy(undefined, options) : tercet.transaction(() => reserve().then(() => fail()), options);
  await outcomeOf(run({ key, wait: 'decided' }));
  const again = refused(run({ key, retryCancelled: true, signal: caller.signal }), 'TRANSACTION_CANCELLED');
  await until(() => getEventListeners(caller.signal, 'abort').length > 0, 'it to wait');
  caller.abort(GONE);
  await again;
  mayUndo.resolve();
  await reaches(tercet, { key }, 'cancelled');
});

test('ends the wait for a saga, which goes on', async () => {
  const { tercet } = await (await World.create()).bank();
  const approve = tercet.saga('approve', [{ name: 'answer', signal: true, timeoutMs: 60_000 }]);
  const caller = new AbortController();
  const run = refused(approve(undefined, { key, signal: caller.signal }), 'OUTCOME_UNKNOWN');
  await reaches(tercet, { key }, 'trying');
  const result = refused(approve.result({ key }, { signal: caller.signal }), 'OUTCOME_UNKNOWN');
  caller.abort(GONE);
  expect([(await run).cause, (await result).cause]).toEqual([GONE, GONE]);
  await tercet.signal({ key }, 'answer', 'yes');
  expect(await approve.result({ key })).toEqual({ answer: 'yes' });
});
