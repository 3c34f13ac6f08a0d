// A process can have several copies of Tercet, as when a monorepo's packages each resolve their own.

/** One value for all of them, of whatever release. So a change to its shape needs a new name. */
export function sharedByCopies<T>(name: string, make: () => T): T {
  const all = globalThis as Record<symbol, T | undefined>;
  return (all[Symbol.for(`tercet.${name}`)] ??= make());
}

/** Makes `instanceof` know the errors of every copy's class of this name. A subclass is still only itself. */
export function knownToCopies(name: string, Class: abstract new (...args: never[]) => Error): void {
  const brand = Symbol.for(`tercet.${name}`);
  Object.defineProperty(Class.prototype, brand, { value: true });
  Object.defineProperty(Class, Symbol.hasInstance, {
    value(this: unknown, value: unknown): boolean {
      if (this !== Class) return Function.prototype[Symbol.hasInstance].call(this, value);
      return typeof value === 'object' && value !== null && brand in value;
    },
  });
}
