import { Tercet } from 'tercet';
import { expect, onTestFinished, test } from 'vitest';
import {
  BRANCHES_MAX,
  DEPTH_MAX,
  NAME_MAX_CHARS,
  POSITIONS_MAX,
  TRANSACTION_PAYLOADS_MAX_BYTES,
} from '../../packages/model/limits.js';
import { times } from '../coordinator-support/scripted.js';
import { serve } from '../operations/commands.js';
import { SILENT } from '../security/secured.js';
import { createDatabase, describeEngines, openKnex } from '../support/databases.js';
import { remote } from '../support/world.js';

/** Leaves room for the codec's few bytes around each. */
const ARGUMENT = 'x'.repeat(Math.floor(TRANSACTION_PAYLOADS_MAX_BYTES / BRANCHES_MAX) - 16);

async function repeat(count: number, step: () => Promise<unknown>): Promise<void> {
  const AT_ONCE = 50;
  for (let left = count; left > 0; left -= AT_ONCE) await Promise.all(times(Math.min(left, AT_ONCE), step));
}

describeEngines('a transaction at all its limits together', (engine) => {
  test('commits and settles on default settings', { timeout: 300_000 }, async () => {
    const { address: coordinator } = await serve(['--store', (await createDatabase(engine)).url]);
    const db = openKnex('sqlite::memory:');
    const tercet = new Tercet({ service: 's'.repeat(NAME_MAX_CHARS), coordinator, db, logger: SILENT });
    onTestFinished(() => tercet.stop().then(() => db.destroy()));
    const confirmed: string[] = [];
    const act = tercet.action('a'.repeat(NAME_MAX_CHARS), {
      try(_tx, _argument: string) {},
      confirm: (_tx, argument) => void confirmed.push(argument),
      cancel() {},
    });
    await tercet.start();

    const key = 'k'.repeat(255);
    const call = (body: () => unknown) => remote(tercet, tercet, body);
    const attempt = () => tercet.attempt(() => {});
    async function tryAllAt(depth: number): Promise<unknown> {
      // Each try is two levels further down: in a call of its own.
      if (depth < DEPTH_MAX - 2) return call(() => tryAllAt(depth + 1));
      for (let branch = 0; branch < BRANCHES_MAX; branch++) await call(() => act(ARGUMENT));
      return repeat(POSITIONS_MAX - 2 * BRANCHES_MAX - (depth - 1), attempt);
    }
    async function useAll(): Promise<void> {
      await tryAllAt(0);
      await repeat(POSITIONS_MAX / 2 - 1, () => call(() => {}));
      await repeat(POSITIONS_MAX / 2, attempt);
    }
    await tercet.transaction(useAll, { key, wait: 'settled' });
    expect(await tercet.status({ key })).toMatchObject({ status: 'confirmed' });
    expect(confirmed.filter((argument) => argument === ARGUMENT)).toHaveLength(BRANCHES_MAX);
  });
});
