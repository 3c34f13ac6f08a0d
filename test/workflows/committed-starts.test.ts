import { Bus } from 'tercet/messaging';
import { expect, test } from 'vitest';
import { openOffice, viewWhen } from '../operator/office.js';
import { hold, step } from '../sagas/steps.js';
import { describeEngines, describeLogic } from '../support/databases.js';
import { gate, until } from '../support/wait.js';
import { type Bank, fail, outcomeOf, refused, World } from '../support/world.js';
import { declare, untilWaiting } from './steps.js';

function define(bank: Bank) {
  const pay = declare(bank, 'pay', { run: (_tx, cents) => cents });
  return bank.tercet.workflow('payout', (flow, cents: number) => flow.step(pay, cents));
}

const untilNoneWaits = (bank: Bank) =>
  until(
    async () => (await bank.reader('tercet_try_log').where({ log_id: 'start' })).length === 0,
    'the starts to be sent',
  );

describeEngines('a start with tx', (engine) => {
  test('happens if and only if the transaction commits', async () => {
    const bank = await (await World.create(engine)).bank();
    const [payout, list] = [define(bank), bank.tercet.saga('list', [step(bank, 'listed')])];
    const rolledBack = bank.db.transaction(async (tx) => {
      await payout.start(1, { key: 'a', tx });
      await list.start(1, { key: 'b', tx });
      fail();
    });
    await expect(rolledBack).rejects.toThrow('boom');
    await refused(payout.result({ key: 'a' }), 'NOT_FOUND');
    expect(await bank.tercet.status({ key: 'b' })).toBeUndefined();

    const { transactionId } = await bank.db.transaction((tx) => payout.start(2, { key: 'a', tx }));
    expect(await payout.result(transactionId)).toBe(2);
    await bank.db.transaction((tx) => list.start(2, { key: 'b', tx }));
    expect(await list.result({ key: 'b' })).toEqual({ listed: 'listed' });
    expect(await bank.journal()).toEqual(['pay.run', 'listed.run']);
    await untilNoneWaits(bank);
  });

  test('needs no coordinator at the commit, and any instance sends it', async () => {
    const world = await World.create(engine);
    const first = await world.bank();
    const payout = define(first);
    first.wire.losesRequest = () => true;
    for (let cents = 0; cents < 40; cents++)
      await first.db.transaction((tx) => payout.start(cents, { key: `k${cents}`, tx }));
    await first.tercet.stop();

    const second = await world.bank('bank-a', { url: first.url });
    expect(await define(second).result({ key: 'k39' })).toBe(39);
    await until(async () => (await second.journal()).length === 40, 'every run');
    await untilNoneWaits(second);
  });
});

describeLogic('a start with tx', (engine) => {
  test('can be asked about, signalled and cancelled at once', async () => {
    const bank = await (await World.create(engine)).bank();
    const waits = bank.tercet.workflow('waits', (flow) => flow.signal('go'));
    const start = (key: string) => bank.db.transaction((tx) => waits.start(undefined, { key, tx }));
    // Sending waits for the answer to this one, so from then on only a look for a start can send it.
    const lost = gate();
    bank.wire.losesRequest = (request) => request.op === 'startSaga' && request.key === 'lost' && (lost.open(), true);
    await start('lost');
    await lost.promise;
    await start('asked');
    expect(await bank.tercet.status({ key: 'asked' })).toMatchObject({ status: 'trying' });
    await start('signalled');
    await bank.tercet.signal({ key: 'signalled' }, 'go', 'now');
    expect(await waits.result({ key: 'signalled' })).toBe('now');
    expect(await bank.tercet.cancel((await start('c')).transactionId)).toMatchObject({ status: 'cancelled' });
  });

  test("with retryCancelled is what its key names, once the earlier run's compensations are done", async () => {
    const bank = await (await World.create(engine)).bank();
    const undoing = hold();
    const lock = declare(bank, 'lock', { external: true, compensate: undoing.hook });
    const run = bank.tercet.workflow('again', (flow) => flow.step(lock, 0).then(() => flow.signal('go')));
    const first = await run.start(undefined, { key: 'again' });
    await untilWaiting(bank, first.transactionId, 'signal');
    await bank.tercet.cancel({ key: 'again' }, { wait: 'decided' });
    await undoing.reached;
    const { transactionId } = await bank.db.transaction((tx) =>
      run.start(undefined, { key: 'again', retryCancelled: true, tx }),
    );
    const cancelled = bank.tercet.cancel({ key: 'again' });
    undoing.release();
    expect(await cancelled).toMatchObject({ transactionId, status: 'cancelled' });
  });

  test('that repeats a key runs once', async () => {
    const bank = await (await World.create(engine)).bank();
    const payout = define(bank);
    await bank.db.transaction(async (tx) => {
      for (let repeat = 0; repeat < 3; repeat++) await payout.start(5, { key: 'k', tx });
    });
    expect(await payout.result({ key: 'k' })).toBe(5);
    await untilNoneWaits(bank);
    expect(await bank.journal()).toEqual(['pay.run']);
  });

  test('whose key turns out to be taken is stuck until an operator dismisses it', async () => {
    const { b, bank: open } = await openOffice(engine);
    const bank = await open();
    const payout = define(bank);
    await payout(5, { key: 'k' });
    const { transactionId } = await bank.db.transaction((tx) => payout.start(6, { key: 'k', tx }));
    await refused(payout.result(transactionId, { wait: 'decided' }), 'TRANSACTION_CANCELLED', /key "k" was first used/);
    const { transactions } = await b.admin.searchTransactions({ stuck: true, limit: 10 });
    expect(transactions).toMatchObject([{ transactionId }]);
    expect(await b.admin.getTransaction({ transactionId })).toMatchObject({
      saga: { refused: true, input: { text: '6' } },
    });
    await b.admin.resolveBranch({ transactionId, position: '1', reason: 'a double order' }, 'ann');
    await viewWhen(b, transactionId, ({ status, stuck }) => status === 'cancelled' && !stuck);
    expect(await bank.journal()).toEqual(['pay.run']);
  });

  test("that has waited past the log's retention is flagged, and does not run", async () => {
    const world = await World.create(engine);
    const first = await world.bank();
    const payout = define(first);
    first.wire.losesRequest = () => true;
    const { transactionId } = await first.db.transaction((tx) => payout.start(5, { tx }));
    await first.tercet.stop();
    await first.reader('tercet_try_log').update({ created_ms: 0 });
    const second = await world.bank('bank-a', { url: first.url });
    await refused(
      define(second).result(transactionId, { wait: 'decided' }),
      'TRANSACTION_CANCELLED',
      /may have run already/,
    );
    expect(await second.journal()).toEqual([]);
  });

  test("in a step or a subscriber commits with that one's work", async () => {
    const bank = await (await World.create(engine)).bank();
    const payout = define(bank);
    let runs = 0;
    const startOnSecondRun = async (tx: unknown) => {
      await payout.start(++runs, { key: `run ${runs}`, tx });
      if (runs % 2 === 1) fail();
    };
    await bank.tercet.saga('parent', [{ name: 'a', run: startOnSecondRun, retry: { attempts: 2 } }])(0);
    const bus = new Bus(bank.tercet, { retryBaseMs: 5 });
    bus.subscribe('order', startOnSecondRun);
    await bus.start();
    await bank.db.transaction((tx) => bus.publish(tx, 'order', {}));
    await until(async () => (await bank.journal()).length === 2, 'both runs');
    const outcomes = [1, 2, 3, 4].map((run) => outcomeOf(payout.result({ key: `run ${run}` })));
    expect(await Promise.all(outcomes)).toMatchObject([{ code: 'NOT_FOUND' }, 2, { code: 'NOT_FOUND' }, 4]);
  });

  test('refuses what is not a transaction, and a call that would wait', async () => {
    const bank = await (await World.create(engine)).bank();
    const payout = define(bank);
    for (const tx of [undefined, bank.db])
      await refused(payout.start(1, { tx }), 'NO_TRANSACTION', /tx must be an open transaction/);
    await bank.db.transaction((tx) => refused(payout(1, { tx } as never), 'INVALID_ARGUMENT', /Give tx to start\(\)/));
    expect(bank.began).toEqual([]);
  });
});
