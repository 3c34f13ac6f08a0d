// How the work of one stream takes turns, and when a wait for a turn counts as being stuck.
import { describe, expect, test } from 'vitest';
import { fakeWorld } from '../../../test/coordinator-support/fake-world.js';
import { newId, Participant, times } from '../../../test/coordinator-support/scripted.js';
import type { Hello } from '../../model/rpc/index.js';

const STUCK_AFTER_MS = 4_000;

async function stock(hello: Partial<Hello> = {}) {
  const world = await fakeWorld({ stuckAfterMs: STUCK_AFTER_MS });
  const connect = () =>
    new Participant(world.engine, { answers: 'hold', hello: { steps: ['pack', 'ship'], connections: 10, ...hello } });
  const start = (handler: string, waitMs = 0) => {
    const steps = [{ name: handler, service: 'stock', handler }];
    const saga = { transactionId: newId(), service: 'shop', name: 'order', input: new Uint8Array(0), steps };
    return world.engine.handle({ op: 'startSaga', ...saga, waitMs });
  };
  async function queue(count: number, handler: string): Promise<void> {
    await Promise.all(times(count, () => start(handler)));
    await world.clock.advance(100);
  }
  const stuck = async () => (await world.log.list({ stuckOnly: true, limit: 1_000 })).length;
  return { ...world, connect, start, queue, stuck, instance: connect() };
}

describe('an instance', () => {
  test('is sent no more of a backlog than it can start soon, and another takes some of the rest', async () => {
    const { clock, connect, queue, instance } = await stock();
    await queue(100, 'pack');
    const second = connect();
    await clock.advance(1_000);
    expect([instance.received.length, second.received.length]).toEqual([9, 9]);
  });

  test('is sent more at a time as it gets through them', async () => {
    const { clock, queue, instance } = await stock();
    await queue(200, 'pack');
    for (let round = 0; round < 3; round++) {
      instance.answer();
      await clock.advance(20);
    }
    expect(instance.mostHeld).toBeGreaterThan(30);
  });

  test('is sent no more for putting work back', async () => {
    const { clock, queue, instance } = await stock();
    await queue(100, 'pack');
    for (let round = 0; round < 3; round++) {
      instance.answer('deferred');
      await clock.advance(20);
    }
    expect(instance.mostHeld).toBe(9);
  });

  test('with 300 slow external steps is still sent another step, and a confirm, at once', async () => {
    const { caller, clock, queue, instance } = await stock({ externalSteps: ['pack'] });
    await queue(300, 'pack');
    const slow = instance.received.length;
    expect(slow).toBeGreaterThan(200);
    await queue(1, 'ship');
    await caller.committed();
    await clock.settle();
    expect(instance.received.slice(slow).map(({ action }) => action)).toEqual(['ship', 'reserve']);
  });

  test("is sent the step that a caller waits for ahead of that step's backlog, and told so", async () => {
    const { clock, queue, start, instance } = await stock();
    await queue(100, 'pack');
    void start('pack', 1_000);
    await clock.settle();
    expect(instance.received.map(({ foreground }) => foreground)).toEqual([...times(9, () => undefined), true]);
  });
});

describe('the stuck flag', () => {
  test('spares queued steps while their queue moves, and not once it has stopped', async () => {
    const { clock, queue, stuck, instance } = await stock();
    await queue(100, 'pack');
    const rounds = 8;
    for (let round = 0; round < rounds; round++) {
      await clock.advance(STUCK_AFTER_MS / 4);
      expect(await stuck()).toBe(0);
      instance.answer('done', [...instance.held].slice(0, 5));
    }
    await clock.advance(STUCK_AFTER_MS + 1_000);
    expect(await stuck()).toBe(100 - 5 * rounds);
  });

  test('does not spare a run that hangs while the others move, or the queue of another step', async () => {
    const { clock, queue, stuck, instance } = await stock();
    await queue(100, 'pack');
    await queue(20, 'ship');
    for (let round = 0; round < 5; round++) {
      await clock.advance(STUCK_AFTER_MS / 4);
      instance.answer('done', [...instance.held].filter(({ action }) => action === 'pack').slice(1));
    }
    expect(await stuck()).toBe(1 + 20);
  });

  test('does not spare confirms, however their queue moves', async () => {
    const { caller, clock, stuck, instance } = await stock();
    await Promise.all(times(30, () => caller.committed()));
    for (let round = 0; round < 5; round++) {
      await clock.advance(STUCK_AFTER_MS / 4);
      instance.answer('done', [...instance.held].slice(0, 1));
    }
    await clock.advance(1_000);
    expect(await stuck()).toBe(25);
  });
});
