// Each folder of fixtures is what a release left on disk. Never edit one: add another when a format changes.
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { until } from '../support/wait.js';
import { fixturesWith, restore } from './restore.js';
import { ITEM, WRITTEN_MS } from './shop.js';
import { openTheatre } from './theatre.js';

/** Past the leases, delays and retry times in the fixtures, and within their signals' timeouts and the retention. */
const NOW_MS = WRITTEN_MS + 2 * 60 * 60_000;

const resultOf = (phase: string) => ({ phase, cents: 5n });
const RESULTS = {
  lock: resultOf('lock'),
  pay: resultOf('pay'),
  approved: ITEM,
  issue: resultOf('issue'),
  notify: resultOf('notify'),
};

describe.each(fixturesWith('theatre'))('what %s stored', (fixture) => {
  async function open() {
    const [now, shiftMs] = [Date.now, NOW_MS - Date.now()];
    const clock = vi.spyOn(Date, 'now').mockImplementation(() => now() + shiftMs);
    onTestFinished(() => clock.mockRestore());
    const theatre = await openTheatre(restore(fixture, 'log'), restore(fixture, 'theatre'));
    onTestFinished(theatre.stop);
    return theatre;
  }

  test('sagas go on from where they were, each step once, with their values', async () => {
    const { tercet, book, db, handled } = await open();
    expect(await tercet.status({ key: 'waiting' })).toMatchObject({ status: 'trying' });
    await tercet.signal({ key: 'waiting' }, 'approved', ITEM);

    const confirmed = ['waiting', 'signalled early', 'in doubt', 'past no return', 'confirmed'];
    for (const key of confirmed) expect(await book({ label: key, item: ITEM }, { key })).toEqual(RESULTS);
    const reasons = {
      compensating: { kind: 'error', action: 'issue', message: 'not now' },
      overdue: { kind: 'timeout', action: 'approved' },
    };
    for (const [key, reason] of Object.entries(reasons)) {
      const ended = book.result({ key }, { wait: 'settled' });
      await expect(ended).rejects.toMatchObject({ code: 'TRANSACTION_CANCELLED', reason });
    }
    await expect(book({ label: 'other', item: 1 }, { key: 'confirmed' })).rejects.toMatchObject({ code: 'CONFLICT' });

    const effects: Record<string, string[]> = {};
    for (const { label, phase } of await db('effect').whereNot({ phase: 'message' }).orderBy('rowid'))
      (effects[label] ??= []).push(phase);
    expect(effects).toEqual({
      ...Object.fromEntries(confirmed.map((key) => [key, ['lock', 'pay', 'issue', 'notify']])),
      compensating: ['lock', 'pay', 'refund', 'unlock'],
      overdue: ['lock', 'pay', 'refund', 'unlock'],
    });
    const { lock, pay, approved, issue } = RESULTS;
    const seen: Record<string, object> = {
      pay: { lock },
      issue: { lock, pay, approved },
      notify: { lock, pay, approved, issue },
      refund: { lock, pay },
      unlock: { lock },
    };
    expect(handled).toHaveLength(11);
    for (const { phase, item, results } of handled) expect([item, results]).toEqual([ITEM, seen[phase]]);
  });

  test('messages in the outbox, the log and the inbox are each handled once, in order, with their bodies', async () => {
    const { db, messages, newBus, handled } = await open();
    const bus = newBus();
    await bus.start();
    onTestFinished(() => bus.stop());
    const { items: dead } = await bus.dead();
    expect(dead).toMatchObject([{ error: expect.stringContaining('not now') }]);
    await bus.resend(dead[0]!.ref);
    expect(await messages.get('dead')).toMatchObject({ state: 'dead', fields: { row: 'é' } });
    await messages.resendById('dead');

    const states = async () => (await messages.list({})).messages.map(({ state }) => state).sort();
    const ended = [...Array<string>(4).fill('acknowledged'), 'discarded'];
    await until(async () => (await states()).join() === ended.join(), 'the records to end');
    await until(async () => (await db('tercet_outbox')).length === 0, 'the receipts');
    await until(async () => (await db('tercet_inbox').whereNot({ state: 'done' })).length === 0, 'the inbox');

    const labels: string[] = await db('effect').where({ phase: 'message' }).orderBy('rowid').pluck('label');
    const inOrder = ['inbox, retrying', 'inbox, behind', 'outbox, first', 'outbox, second'];
    const records = ['record, sending', 'record, dead', 'record, prepared', 'record, marked'];
    const others = ['handled', 'inbox, dead', 'queued', 'outbox, delayed'];
    expect(labels.toSorted()).toEqual([...inOrder, ...records, ...others].sort());
    expect(labels.filter((label) => inOrder.includes(label))).toEqual(inOrder);
    const bodies = handled.filter(({ phase }) => phase === 'message').map(({ item }) => item);
    expect(bodies).toEqual(Array(labels.length - 1).fill(ITEM));
  });
});
