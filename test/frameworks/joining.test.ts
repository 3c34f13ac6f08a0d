// What every server integration promises.
import type { Tercet } from 'tercet';
import { describe, expect, test } from 'vitest';
import { gate } from '../support/wait.js';
import { fail, outcomeOf, refused, thenCancel, World } from '../support/world.js';
import { carelessly, HEADER, impatientCaller, released, STORES, twoBanks } from './banks.js';
import { type Answer, DECLINE, FRAMEWORKS } from './servers.js';

describe.each(FRAMEWORKS)('$name', (framework) => {
  const { statuses } = framework;

  describe.each(STORES)('on $store', ({ options }) => {
    test('a transfer commits, and its redelivery has no second effect', async () => {
      const { a, b } = await twoBanks(options);
      const send = await framework.serve(b.tercet, () => b.debit(30));
      await a.tercet.transaction(async () => {
        await a.credit(30);
        const answers = await a.tercet.call(async (h) => [await send('joined', h), await send('joined', h)]);
        expect(answers).toEqual(Array(2).fill({ status: statuses.ok, text: '"held 30"' }));
      });
      expect(await a.account()).toEqual({ balance: 130, frozen: 0 });
      expect(await b.account()).toEqual({ balance: 70, frozen: 0 });
    });

    test('on one connection, each request has its own transaction, and a route that has not opted in has none', async () => {
      const { a, b } = await twoBanks(options);
      const send = await framework.serve(b.tercet, () => b.tercet.transactionId ?? 'none');
      const seenBy = async (answer: Promise<Answer>) => JSON.parse((await answer).text);
      const round = () =>
        carelessly(a, async (headers) => {
          const requests = [send('joined', headers), send('joined', {}), send('public', headers), send('public', {})];
          expect(await Promise.all(requests.map(seenBy))).toEqual([a.tercet.transactionId, 'none', 'none', 'none']);
        });
      await round();
      await Promise.all([round(), round(), round()]);
      expect(await seenBy(send('public', { [HEADER]: 'nonsense' }))).toBe('none');
    });
  });

  test.each([
    { how: 'an error status', end: () => DECLINE, reason: /status 422|NOT_FOUND/ },
    { how: 'a thrown error', end: () => fail('out of paper'), reason: /out of paper/ },
  ])('$how fails the scope, even if the caller takes no notice', async ({ end, reason }) => {
    const { world, b } = await twoBanks();
    const send = await framework.serve(b.tercet, () => b.debit(30).then(end));
    const call = carelessly(await impatientCaller(world), (headers) => send('joined', headers));
    expect((await refused(call, 'TRANSACTION_CANCELLED', reason)).reason?.service).toBe('bank-b');
    await released(b);
  });

  test.each([
    { what: 'swallows a failed try', reason: 'action debit', slip: (debit: Promise<unknown>) => outcomeOf(debit) },
    { what: 'leaves a try running', reason: 'still running', slip: (debit: Promise<unknown>) => void outcomeOf(debit) },
  ])('a handler that $what cannot answer with success, so the caller can fall back', async ({ slip, reason }) => {
    const { a, b } = await twoBanks();
    const send = await framework.serve(b.tercet, async () => {
      await b.debit(30);
      await slip(b.debit(500));
      return 'all is well';
    });
    await a.tercet.transaction(async () => {
      const first = () => a.tercet.call(async (headers) => fail(JSON.stringify(await send('joined', headers))));
      const error = (await outcomeOf(a.tercet.attempt(first))) as Error;
      expect(JSON.parse(error.message)).toEqual({ status: statuses.poisoned, text: expect.stringContaining(reason) });
      await a.debit(30);
    });
    expect(await a.account()).toEqual({ balance: 70, frozen: 0 });
    await released(b);
  });

  test('a caller that hangs up fails the scope, and the handler can reserve no more', async () => {
    const { world, b } = await twoBanks();
    const a = await impatientCaller(world);
    const [hangUp, goOn, late] = [new AbortController(), gate(), gate<unknown>()];
    const explained = gate();
    b.wire.losesRequest = ({ op }) => {
      if (op === 'explain') explained.open();
      return false;
    };
    const send = await framework.serve(b.tercet, async () => {
      await b.debit(30);
      hangUp.abort();
      await goOn.promise;
      late.open(await outcomeOf(b.debit(1)));
    });
    const call = carelessly(a, async (headers) => {
      await outcomeOf(send('joined', headers, hangUp.signal));
      await explained.promise;
    });
    await refused(call, 'TRANSACTION_CANCELLED', /hung up/);
    goOn.open();
    expect(await late.promise).toMatchObject({ code: 'TRANSACTION_CLOSED' });
    await released(b);
  });

  test('a join that is refused says why, and the handler does not run', async () => {
    const { a, b } = await twoBanks();
    const stranger = await (await World.create()).service('stranger');
    let runs = 0;
    const send = await framework.serve(b.tercet, () => ++runs);
    const answerTo = async (tercet: Tercet) => {
      let answer: Answer | undefined;
      await thenCancel(tercet, async () => (answer = await tercet.call((headers) => send('joined', headers))));
      return answer;
    };
    const refusal = (status: number, text: string) => ({ status, text: expect.stringContaining(text) });

    expect(await send('joined', { [HEADER]: 'nonsense' })).toEqual(refusal(statuses.badHeader, 'with a version'));
    expect(await answerTo(stranger)).toEqual(refusal(statuses.otherLog, 'share a store'));
    await b.tercet.stop();
    expect(await answerTo(a.tercet)).toEqual(refusal(statuses.stopping, 'is not running'));
    expect(runs).toBe(0);
  });
});
