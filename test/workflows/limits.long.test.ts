import { describe, expect, test } from 'vitest';
import { WORKFLOW_CALLS_MAX } from '../../packages/model/limits.js';
import { refused, World } from '../support/world.js';

describe('a workflow that never stops', () => {
  test('is cancelled past 10,000 steps, and each is compensated', { timeout: 900_000 }, async () => {
    const world = await World.create('sqlite');
    const { tercet } = await world.bank();
    let [runs, compensations] = [0, 0];
    const pay = tercet.step('pay', {
      run: (_tx, { cents }: { seller: string; cents: number }) => (runs++, cents),
      compensate: () => compensations++,
    });
    const endless = tercet.workflow('endless', async (flow) => {
      // Over the 150 bytes of input and result with which the manual says that 10,000 fit.
      for (let seller = 0; ; seller++) await flow.step(pay, { seller: `${seller}`.padEnd(180), cents: 12_500 });
    });
    const { transactionId } = await endless.start();
    await refused(
      endless.result(transactionId, { wait: 'settled' }),
      'TRANSACTION_CANCELLED',
      /history|calls in one run/,
    );
    expect(runs).toBeGreaterThan(10_000);
    expect(runs).toBeLessThanOrEqual(WORKFLOW_CALLS_MAX);
    expect(compensations).toBe(runs);
    expect((await world.show(transactionId)).branches).toHaveLength(500);
  });
});
