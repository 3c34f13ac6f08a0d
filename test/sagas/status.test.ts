import { expect, test } from 'vitest';
import { deferred } from '../../packages/testing/deferred.js';
import { fail, reaches, World } from '../support/world.js';

const HOUR_MS = 3_600_000;

test("a saga's status says which steps it is at, and what each waits for", async () => {
  const { tercet } = await (await World.create()).bank('shop');
  const mayUndo = deferred();
  const buy = tercet.saga('buy', [
    { name: 'lock', external: true, run() {}, compensate: () => mayUndo.promise },
    [
      { name: 'approval', signal: true, timeoutMs: HOUR_MS },
      { name: 'pay', service: 'bank' },
      { name: 'book', run: () => fail('no room'), retry: { attempts: 2, baseMs: HOUR_MS } },
    ],
    { name: 'finish', run() {} },
  ]);
  const ref = { key: 'k' };
  const steps = async () => (await tercet.status(ref))?.steps;
  const until = expect.any(Date) as unknown;

  await buy.start(undefined, ref);
  await expect.poll(steps, { timeout: 20_000 }).toEqual([
    { name: 'approval', service: 'shop', phase: 'run', waitsFor: 'signal', until },
    { name: 'pay', service: 'bank', phase: 'run', waitsFor: 'instance' },
    { name: 'book', service: 'shop', phase: 'run', waitsFor: 'retry', until, lastError: 'no room' },
  ]);
  await tercet.cancel(ref, { wait: 'decided' });
  await expect
    .poll(steps, { timeout: 20_000 })
    .toEqual([{ name: 'lock', service: 'shop', phase: 'compensate', waitsFor: 'handler' }]);
  mayUndo.resolve();
  await reaches(tercet, ref, 'cancelled');
  expect(await steps()).toBeUndefined();
});
