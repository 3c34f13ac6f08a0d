import { expect, test } from 'vitest';
import { TercetError } from 'tercet';
import { beginWithBranch, call, DATABASE, newId, SERVICE, startCoordinator } from '../grpc-support/clients.js';
import { until } from '../support/wait.js';
import { outcomeOf, refused, World } from '../support/world.js';
import { step } from './steps.js';

const run = () => {};
const one = { name: 'one', run };
const last = { name: 'last', run, pointOfNoReturn: true };

test('a wrong definition is refused with its cause, and defines nothing', async () => {
  const { tercet } = await (await World.create()).bank();
  const mistakes: [unknown, RegExp, object?][] = [
    [[], /has no steps/],
    [undefined, /steps of saga buy must be an array/],
    [[one, [{ ...one }]], /duplicate step name, "one"/],
    [[{ name: 'pay' }], /run handler of step pay of saga buy must be a function/],
    [[one, { name: 'pay', run, compensate: 'refund' }], /compensate handler of step pay/],
    [[{ ...one, compensation: run }], /no option "compensation"/],
    [[{ ...one, service: 'bank' }], /no option "run"/],
    [[{ run }], /name of a step/],
    [[null], /must be an object/],
    [[one, []], /parallel group with no steps/],
    [[{ ...one, retry: { attempts: 0 } }], /retry.attempts of step one/],
    [[{ ...one, retry: 3 }], /retry of step one/],
    [[{ name: 'paid', signal: true }], /wait for its signal for ever/],
    [[{ name: 'paid', signal: true, timeoutMs: 1, from: 'payments' }], /from of step paid must be an array/],
    [[{ name: 'paid', signal: true, timeoutMs: 1, from: null }], /from of step paid must be an array/],
    [[{ name: 'paid', signal: true, timeoutMs: 1, from: [undefined] }], /Each service in from of step paid/],
    [[{ ...one, from: ['payments'] }], /no option "from"/],
    [[[one, last]], /in parallel/],
    [[last, { ...one, pointOfNoReturn: true }], /two points of no return/],
    [[one, { ...last, formerNames: ['one'] }], /former name/],
    [[one], /no option "timeout"/, { timeout: 5 }],
  ];
  for (const [steps, cause, options] of mistakes) {
    await refused(() => tercet.saga('buy', steps as never[], options), 'INVALID_ARGUMENT', cause);
  }
  const many = Array.from({ length: 101 }, (_, index) => ({ name: `step ${index}`, run }));
  await refused(() => tercet.saga('buy', [many]), 'LIMIT_EXCEEDED');
  await refused(() => tercet.step('pay', {} as never), 'INVALID_ARGUMENT', /run handler of step pay/);
  expect(Object.keys(await tercet.saga('buy', many.slice(1))(0))).toHaveLength(100);
  await refused(() => tercet.saga('buy', [one]), 'CONFLICT', /already has a saga named "buy"/);
});

test('a saga may be defined before the start, but runs only after it, and its own steps need a database', async () => {
  const world = await World.create();
  const tercet = world.instance('shop', { db: (await world.bank()).db });
  const buy = tercet.saga('buy', [{ name: '__proto__', run: () => 1 }]);
  await refused(buy(0), 'UNAVAILABLE', /not running/);
  await tercet.start();
  expect(Object.entries(await buy(0))).toEqual([['__proto__', 1]]);
  await refused(() => world.instance('bare').saga('buy', [one]), 'INVALID_ARGUMENT', /no database/);
});

test('a wrong call starts nothing', async () => {
  const bank = await (await World.create()).bank();
  const buy = bank.tercet.saga('buy', [step(bank, 'pay')]);
  await refused(buy(run), 'INVALID_ARGUMENT', /input of saga buy/);
  await refused(buy(0, { kye: 'k' } as never), 'INVALID_ARGUMENT', /no option "kye"/);
  await refused(buy.start(0, { timeoutMs: 0 }), 'INVALID_ARGUMENT', /timeoutMs/);
  const inside = bank.tercet.transaction(() => outcomeOf(buy.start(0)));
  await refused(inside, 'TRANSACTION_CANCELLED', /cannot be used inside a transaction/);
  expect(bank.began).toEqual([]);
});

test('a step may start another saga, but not wait for it or call an action', async () => {
  const bank = await (await World.create()).bank();
  const inner = bank.tercet.saga('inner', [step(bank, 'inner')]);
  const ways = [() => inner(0), () => bank.debit(1), () => inner.start(0, { key: 'child' })];
  const outer = bank.tercet.saga('outer', [{ name: 'outer', run: (_tx, way: number) => ways[way]!() }]);
  await refused(outer(0), 'TRANSACTION_CANCELLED', /cannot wait for saga inner/);
  await refused(outer(1), 'TRANSACTION_CANCELLED', /may not call actions/);
  await outer(2);
  expect(await inner.result({ key: 'child' })).toEqual({ inner: 'inner' });
});

test('a start whose reply is lost runs once, and one that cannot be confirmed is OUTCOME_UNKNOWN', async () => {
  const world = await World.create();
  const bank = await world.bank('bank', { requestTimeoutMs: 1_000, connectTimeoutMs: 1_000 });
  const buy = bank.tercet.saga('buy', [step(bank, 'pay')]);
  let lost = 0;
  bank.wire.losesReply = () => ++lost === 1;
  await buy(0);
  expect(await bank.journal()).toEqual(['pay.run']);

  bank.wire.losesReply = () => (bank.wire.down = true);
  const { transactionId } = await refused(buy.start(0), 'OUTCOME_UNKNOWN');
  await refused(buy.start(0), 'UNAVAILABLE');
  bank.wire.losesReply = () => false;
  bank.wire.down = false;
  await until(async () => !((await outcomeOf(buy.result(transactionId!))) instanceof TercetError), 'its result');
  expect(await bank.journal()).toEqual(['pay.run', 'pay.run']);
});

test("TCC's operations leave a saga as it is, and a saga's leave a transaction", async () => {
  const { address } = await startCoordinator();
  const [transactionId, service, position, waitMs] = [newId(), SERVICE, '9', 0];
  const steps = [{ name: 'pay', service, handler: 'pay' }];
  const start = { op: 'startSaga', service, name: 'buy', steps, input: Buffer.from('1'), waitMs } as const;
  await call(address, { ...start, transactionId, key: 'k' });
  const before = await call(address, { op: 'show', transactionId });
  const used = { tries: [], calls: [], attempts: [] };
  const branch = { position, service, action: 'a', database: DATABASE, payload: Buffer.from('1'), digest: 'd' };
  const tcc = await beginWithBranch(address);
  for (const request of [
    { op: 'begin', transactionId, service, timeoutMs: 1 },
    { op: 'begin', transactionId: newId(), service, timeoutMs: 1, key: 'k' },
    { op: 'register', transactionId, ...branch },
    { op: 'report', transactionId, position, used },
    { op: 'explain', transactionId, position, reason: { kind: 'error', service, message: '' } },
    { op: 'endAttempt', transactionId, position, keep: false, waitMs },
    { op: 'commit', transactionId, service, used, reportWaitMs: 0, waitMs },
    { op: 'decide', ref: transactionId, service, decision: 'confirm', waitMs },
    { ...start, transactionId: tcc },
  ] as const) {
    await refused(call(address, request), 'CONFLICT');
  }
  expect(await call(address, { op: 'show', transactionId })).toEqual(before);
  await refused(
    call(address, { op: 'signal', ref: tcc, service, step: 'a', value: branch.payload }),
    'INVALID_ARGUMENT',
  );
});
