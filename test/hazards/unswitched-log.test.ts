// Until the log is switched an older coordinator may act on it, so nothing is stored that such a one would ignore.
import { expect, test } from 'vitest';
import { fakeWorld } from '../coordinator-support/fake-world.js';

/** The service that `caller` speaks for. */
const INITIATOR = 'shop';
const REFUSED = { code: 'INVALID_ARGUMENT', message: expect.stringContaining('npx tercet migrate --switch') };

test('onSettled is refused before the transaction begins, and taken after the switch', async () => {
  const { caller, log } = await fakeWorld();
  const options = { onSettled: { database: '0'.repeat(16), confirmed: 'paid' } };
  log.switched = false;
  await expect(caller.begin(options)).rejects.toMatchObject(REFUSED);
  expect(await log.list({ limit: 1 })).toEqual([]);
  log.switched = true;
  expect(await caller.show(await caller.begin(options))).toMatchObject(options);
});

test("a confirm's value is refused and leaves the hold, which can still be extended", async () => {
  const { caller, engine, log, statusOf } = await fakeWorld();
  log.switched = false;
  const ref = await caller.begin();
  await caller.commit(ref, { tries: [], holdMs: 1_000 });
  const value = { payload: Buffer.from('x'), digest: 'digest' };
  const confirm = () => engine.handle({ op: 'decide', ref, service: INITIATOR, decision: 'confirm', value, waitMs: 0 });
  await expect(confirm()).rejects.toMatchObject(REFUSED);
  expect(await statusOf(ref)).toBe('prepared');

  // An older coordinator goes by this field.
  const { expiresMs } = await engine.handle({ op: 'extend', ref, service: INITIATOR, holdMs: 5_000 });
  expect(JSON.parse((await log.read([ref]))[0]!.state)).toMatchObject({ holdUntilMs: expiresMs });
  log.switched = true;
  expect(await confirm()).toMatchObject({ status: 'confirmed' });
});
