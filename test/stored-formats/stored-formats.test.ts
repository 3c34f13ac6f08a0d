// Each folder of fixtures is what a release left on disk. Never edit one: add another when a format changes.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { openKnex } from '../support/servers/connect.js';
import { until } from '../support/wait.js';
import { FIXTURES, fixturesWith, restore } from './restore.js';
import { ITEM, openShop, WRITTEN_MS } from './shop.js';

/** Past the timeouts, leases and retry times in the fixtures, and within their holds and the retention. */
const NOW_MS = WRITTEN_MS + 60 * 60_000;
const HOLD_MS = 60_000;

describe.each(fixturesWith('shop'))('what release %s stored', (release) => {
  async function open() {
    const db = openKnex(`sqlite:${restore(release, 'shop')}`);
    const shop = await openShop(`sqlite:${restore(release, 'log')}`, db, NOW_MS);
    onTestFinished(() =>
      shop.tercet
        .stop()
        .then(() => shop.engine.stop())
        .then(() => db.destroy()),
    );
    const unfinished = async () => (await shop.log.list({ limit: 100 })).filter(({ status }) => status.endsWith('ing'));
    await until(async () => (await unfinished()).length === 0, 'recovery');
    return { ...shop, db };
  }

  test('is finished, each branch once, with the values that it was tried with', async () => {
    const { tercet, db, handled } = await open();
    expect(await tercet.status({ key: 'prepared' })).toMatchObject({ status: 'prepared' });
    await tercet.confirm({ key: 'prepared' }, { wait: 'settled' });

    const effects: Record<string, string[]> = {};
    for (const { label, phase } of await db('effect').orderBy('rowid')) (effects[label] ??= []).push(phase);
    expect(effects).toEqual({
      trying: ['try', 'cancel'],
      prepared: ['try', 'confirm'],
      'prepared, abandoned': ['try', 'cancel'],
      'prepared, joined': ['try', 'confirm'],
      'confirming, queued': ['try', 'confirm'],
      'confirming, blocked': ['try', 'confirm'],
      'confirming, leased': ['try', 'confirm'],
      'confirming, stuck': ['try', 'confirm'],
      'confirming, unacknowledged': ['try', 'confirm'],
      cancelling: ['try', 'cancel'],
      confirmed: ['try', 'confirm'],
      cancelled: ['try', 'cancel'],
    });
    expect(handled).toHaveLength(8);
    for (const { label, item, result } of handled) expect([item, result]).toEqual([ITEM, { receipt: label }]);
  });

  test('still answers repeats of its keys, with the result, the reason or a conflict', async () => {
    const { tercet } = await open();
    const notAgain = () => expect.unreachable('a key ran twice');
    expect(await tercet.transaction(notAgain, { key: 'confirmed', fingerprint: ITEM })).toEqual(ITEM);
    expect(await tercet.prepare(notAgain, { key: 'prepared', holdMs: HOLD_MS })).toMatchObject({ result: ITEM });
    await expect(tercet.transaction(notAgain, { key: 'confirmed', fingerprint: 1 })).rejects.toMatchObject({
      code: 'CONFLICT',
    });
    await expect(tercet.transaction(notAgain, { key: 'cancelled' })).rejects.toMatchObject({
      code: 'TRANSACTION_CANCELLED',
      reason: { kind: 'error', service: 'shop', message: 'no thanks' },
    });
    expect(await tercet.status({ key: 'trying' })).toMatchObject({ reason: { kind: 'timeout' } });
  });

  test('still knows a redelivery of a request from then, and gives its first result', async () => {
    const { tercet, reserve, db } = await open();
    const headers = JSON.parse(readFileSync(join(FIXTURES, release, 'headers.json'), 'utf8'));
    const label = 'prepared, joined';
    expect(await tercet.join(headers, () => reserve(label, ITEM))).toEqual({ receipt: label });
    expect(await db('effect').where({ label })).toHaveLength(1);
  });
});
