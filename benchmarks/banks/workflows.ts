// The bank's sagas as code.
import type { StepHandle, Tercet } from '../../packages/service/index.js';
import type { Route } from '../http.js';
import { ACCOUNT_STEPS } from './accounts.js';
import { APPROVAL_TIMEOUT_MS, type Movement, type Transfer } from './bank.js';

export function workflowRoutes(tercet: Tercet): Record<string, Route> {
  const withdraw = tercet.step('withdraw', ACCOUNT_STEPS.debit);
  const deposit: StepHandle<Movement> = { service: 'bank-b', step: 'deposit' };
  const move = tercet.workflow('flow', async (flow, movement: Movement) => {
    await flow.step(withdraw, movement);
    await flow.step(deposit, movement);
  });
  const moveLater = tercet.workflow('flow-later', async (flow, movement: Movement) => {
    await flow.step(withdraw, movement);
    await Promise.race([flow.sleep(APPROVAL_TIMEOUT_MS), flow.signal('approval')]);
    await flow.step(deposit, movement);
  });
  const moveEach = tercet.workflow('flow-each', async (flow, { times, ...movement }: Movement & { times: number }) => {
    for (let count = 0; count < times; count++) {
      await flow.step(withdraw, movement);
      await flow.step(deposit, movement);
    }
  });
  return {
    '/workflow': async ({ key, wait, ...movement }: Transfer) => {
      await (wait === 'settled' ? move(movement, { key, wait }) : move.start(movement, { key }));
    },
    '/workflow/await-approval': async ({ key, from, to, amount }: Transfer) =>
      (await moveLater.start({ from, to, amount }, { key })).transactionId,
    '/workflow/approve': async (id: string) => {
      await tercet.signal(id, 'approval');
      await moveLater.result(id);
    },
    '/workflow/each': ({ from, to, amount, times }: Movement & { times: number }) =>
      moveEach({ from, to, amount, times }),
  };
}
