import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { until } from '../support/wait.js';
import { World } from '../support/world.js';

const STUCK_AFTER_MS = 4_000;
const STEP_MS = 100;

test("a coordinator does not flag steps whose queue is moving on another's stream", async () => {
  const settings = { stuckAfterMs: STUCK_AFTER_MS };
  const world = await World.create('sqlite', settings);
  const shop = await world.service('shop', { coordinator: await world.addCoordinator(settings) });
  const bank = await world.bank('bank');
  const order = shop.saga('order', [{ name: 'ship', service: 'bank' }]);
  let runs = 0;
  bank.tercet.step('ship', { run: () => sleep(STEP_MS).then(() => void runs++) });
  const count = (2 * STUCK_AFTER_MS) / STEP_MS;
  const started = await Promise.all(Array.from({ length: count }, () => order.start({})));

  // Asking makes the shop's coordinator the first to see that they are overdue.
  let flagged = 0;
  await until(async () => {
    const states = await Promise.all(started.map(({ transactionId }) => shop.status(transactionId)));
    flagged = Math.max(flagged, states.filter((state) => state?.stuck).length);
    return runs === count;
  }, 'all the steps');
  expect(flagged).toBe(0);
});
