import type { Knex } from 'knex';
import { expect, test } from 'vitest';
import { describeEngines } from '../support/databases.js';
import { gate, until } from '../support/wait.js';
import { type Bank, fail, World } from '../support/world.js';

const MEMBERS = [0, 1, 2, 3];

/** Decides one transaction for each member, and then delivers all the confirms at once. */
async function confirmTogether(bank: Bank, action: (member: number) => Promise<unknown>) {
  bank.wire.holdWork();
  const ids: string[] = [];
  for (const member of MEMBERS) {
    const body = () => action(member).then(() => bank.tercet.transactionId!);
    ids.push(await bank.tercet.transaction(body, { wait: 'decided' }));
  }
  await bank.wire.releaseWork(MEMBERS.length);
  return ids;
}

const record = (tx: Knex, member: number) => tx('journal').insert({ effect: `#${member}` });
const recorded = async (bank: Bank) => (await bank.journal()).filter((effect) => effect.startsWith('#')).sort();
const done = (bank: Bank, count: number) =>
  until(() => bank.wire.outcomes.filter(({ kind }) => kind === 'done').length >= count, `${count} confirms`);

describeEngines('grouped confirms', (engine) => {
  test('a group that holds one confirm twice gives it one effect', async () => {
    const a = await (await World.create(engine)).bank();
    const step = a.action<[number]>('step', { confirm: record });
    a.wire.holdWork();
    for (const member of [0, 1]) await a.tercet.transaction(() => step(member), { wait: 'decided' });
    const [first, second] = await until(() => a.wire.work.length >= 2 && a.wire.work, 'both confirms');
    const outcomes = await a.wire.deliverTogether([first!, first!, second!]);
    expect(outcomes.map(({ kind }) => kind)).toEqual(['done', 'done', 'done']);
    expect(await recorded(a)).toEqual(['#0', '#1']);
  });

  test('share a local transaction, and none is acknowledged before it commits', async () => {
    const a = await (await World.create(engine)).bank();
    const transactions: Knex[] = [];
    let duringLast: unknown;
    const step = a.action<[number]>('step', {
      async confirm(tx, member: number) {
        await record(tx, member);
        if (transactions.push(tx) !== MEMBERS.length) return;
        const acknowledged = [...a.wire.outcomes];
        duringLast = { acknowledged, visible: await recorded(a), acknowledgedLater: [...a.wire.outcomes] };
      },
    });
    // A busy machine can make a group too slow, which rightly breaks it up. Then it rests, and is tried again.
    await until(async () => {
      await a.reader('journal').delete();
      transactions.length = a.wire.outcomes.length = 0;
      await confirmTogether(a, step);
      await done(a, MEMBERS.length);
      return new Set(transactions).size === 1;
    }, 'a group that stays together');
    expect(duringLast).toEqual({ acknowledged: [], visible: [], acknowledgedLater: [] });
    expect(await recorded(a)).toEqual(['#0', '#1', '#2', '#3']);
  });

  test('a member that fails costs the others no attempt, and each has one effect', async () => {
    const world = await World.create(engine);
    const a = await world.bank();
    let broken = true;
    const step = a.action<[number]>('step', {
      confirm: (tx, member: number) => record(tx, member).then(() => member === 2 && broken && fail()),
    });
    const ids = await confirmTogether(a, step);
    await done(a, 3);
    await until(async () => (await world.show(ids[2]!)).branches[0]!.failures > 0, 'its own failure');
    expect(await recorded(a)).toEqual(['#0', '#1', '#3']);
    broken = false;
    await done(a, 4);
    const failed = await Promise.all(ids.map(async (id) => (await world.show(id)).branches[0]!.failures > 0));
    expect(failed).toEqual([false, false, true, false]);
    expect(await recorded(a)).toEqual(['#0', '#1', '#2', '#3']);
  });

  test('a slow member breaks the group up, at no cost in attempts, and each has one effect', async () => {
    const a = await (await World.create(engine)).bank();
    const finish = gate();
    const step = a.action<[number]>('step', {
      confirm: (tx, member: number) => record(tx, member).then(() => (member === 3 ? finish.promise : undefined)),
    });
    await confirmTogether(a, step);
    await done(a, 3);
    expect(await recorded(a)).toEqual(['#0', '#1', '#2']);
    finish.open();
    await done(a, 4);
    expect(a.wire.outcomes).toHaveLength(4);
    expect(await recorded(a)).toEqual(['#0', '#1', '#2', '#3']);
  });

  test('a member that was confirmed already is not confirmed again, and the others are', async () => {
    const a = await (await World.create(engine)).bank();
    const step = a.action<[number]>('step', { confirm: record });
    await a.tercet.transaction(() => step(9));
    const repeat = a.wire.work[0]!;
    a.wire.holdWork();
    for (const member of [0, 1]) await a.tercet.transaction(() => step(member), { wait: 'decided' });
    await until(() => a.wire.work.length === 3, 'the confirms');
    const outcomes = await a.wire.deliverTogether([repeat, ...a.wire.work.slice(1), a.wire.work[1]!]);
    expect(outcomes).toMatchObject(Array(4).fill({ kind: 'done' }));
    expect(await recorded(a)).toEqual(['#0', '#1', '#9']);
  });

  test('groupConfirms: false gives each its own local transaction', async () => {
    const a = await (await World.create(engine)).bank();
    const transactions: unknown[] = [];
    await confirmTogether(
      a,
      a.action<[number]>('step', { confirm: (tx) => transactions.push(tx) }, { groupConfirms: false }),
    );
    await done(a, MEMBERS.length);
    expect([transactions.length, new Set(transactions).size]).toEqual([4, 4]);
  });

  test('groups that take rows in opposite orders all finish, with no failure', async () => {
    const a = await (await World.create(engine)).bank();
    const taking = (order: string) =>
      a.action<[number]>(order, {
        confirm: (tx, member: number) =>
          tx('account')
            .where({ id: order[member % 2] })
            .increment('balance', 1),
      });
    a.wire.holdWork();
    for (const step of [taking('AB'), taking('BA')]) {
      for (const member of MEMBERS) await a.tercet.transaction(() => step(member), { wait: 'decided' });
    }
    await a.wire.releaseWork(8);
    await done(a, 8);
    expect(a.wire.outcomes).toHaveLength(8);
    expect([await a.account('A'), await a.account('B')]).toEqual(Array(2).fill({ balance: 104, frozen: 0 }));
  });
});
