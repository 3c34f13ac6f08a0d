// Steps that write down what they do, so that a test can tell what began from what was committed.
import type { Knex } from 'knex';
import type { StepHandlers } from 'tercet';
import { gate } from '../support/wait.js';
import type { Bank } from '../support/world.js';

type Handlers = StepHandlers<Knex.Transaction>;

/** Each handler writes a line in the bank's journal, and then runs its hook. A run returns its name by default. */
export function handlers(bank: Bank, name: string, hooks: Partial<Handlers> = {}): Handlers {
  const handler =
    (phase: 'run' | 'compensate'): Handlers['run'] =>
    async (tx, input, results) => {
      const effect = `${name}.${phase}`;
      bank.began.push(effect);
      if (!hooks.external) await tx('journal').insert({ effect });
      return hooks[phase] ? hooks[phase](tx, input, results) : name;
    };
  return { ...hooks, run: handler('run'), compensate: handler('compensate') };
}

export function step(bank: Bank, name: string, hooks: Partial<Handlers> = {}): Handlers & { name: string } {
  return { name, ...handlers(bank, name, hooks) };
}

/** A hook that says when it is reached, and waits to be let go. */
export function hold<T = void>() {
  const [reached, released] = [gate(), gate<T>()];
  const hook = (): Promise<T> => {
    reached.open();
    return released.promise;
  };
  return { hook, reached: reached.promise, release: released.open };
}
