import type { StepHandle } from 'tercet';
import { handlers } from '../sagas/steps.js';
import { until } from '../support/wait.js';
import type { Bank } from '../support/world.js';

/** Declares a step that writes its name in the bank's journal, and returns it unless a hook returns something else. */
export function declare(bank: Bank, name: string, hooks: Parameters<typeof handlers>[2] = {}): StepHandle {
  return bank.tercet.step(name, handlers(bank, name, hooks));
}

export function untilWaiting({ tercet }: Bank, id: string, waitsFor: string): Promise<unknown> {
  return until(async () => (await tercet.status(id))?.steps?.some((step) => step.waitsFor === waitsFor), waitsFor);
}

/** Gives the error that it is stuck with. */
export function untilStuck({ tercet }: Bank, id: string): Promise<string> {
  return until(async () => {
    const { stuck, steps } = (await tercet.status(id)) ?? {};
    return stuck && steps?.find(({ lastError }) => lastError)?.lastError;
  }, 'the run to be stuck');
}
