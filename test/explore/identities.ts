import type { LogWrite } from '../../packages/coordinator/store/port.js';
import type { CoordinatorName, IdentityNumbers } from './messages.js';

type Purpose = keyof IdentityNumbers;

/**
 * Names what a coordinator would name by chance: its streams, which hold leases, and itself as a transaction's home. A
 * name that the log was never sent is used again, so that states which would differ only in it are one.
 */
export class Identities {
  /** What the next name is for. */
  purpose: Purpose = 'home';
  readonly #coordinator: CoordinatorName;
  readonly #next: Record<Purpose, number>;
  readonly #inUse = new Map<Purpose, { readonly name: string; readonly number: number }>();

  constructor(coordinator: CoordinatorName, next: IdentityNumbers) {
    this.#coordinator = coordinator;
    this.#next = { ...next };
  }

  get next(): IdentityNumbers {
    return { ...this.#next };
  }

  get inUse(): string[] {
    return [...this.#inUse.values()].map(({ name }) => name);
  }

  nameOf(purpose: Purpose): string {
    return this.#inUse.get(purpose)!.name;
  }

  make(): string {
    const number = this.#next[this.purpose];
    const name = `${this.#coordinator}${this.purpose}${number}`;
    this.#inUse.set(this.purpose, { name, number });
    this.purpose = 'home';
    return name;
  }

  noteSent(writes: readonly LogWrite[]): void {
    for (const [purpose, { name, number }] of this.#inUse) {
      const spelt = Buffer.from(name).toString('hex');
      if (writes.some(({ state }) => state.includes(spelt))) this.#next[purpose] = number + 1;
    }
  }
}
