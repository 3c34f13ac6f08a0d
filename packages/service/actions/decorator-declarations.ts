import { sharedByCopies } from '../../kit/copies.js';

export type Method = (this: unknown, ...args: unknown[]) => unknown;

/** One use of `@Tcc`. */
export interface Declaration {
  /** A class is defined after its parent, so of two declarations for one method the later is the override. */
  readonly sequence: number;
  readonly form: 'method' | 'class';
  readonly tryName: string;
  /** Unchecked until an instance is registered. */
  readonly options: Readonly<Record<string, unknown>>;
  /** The try as written, with the decorators below `@Tcc`. Missing if a class names a method that it lacks. */
  readonly body: Method | undefined;
  /** What took the body's place. */
  wrapper?: Method;
  /** The prototype that has the wrapper. Standard method decorators are not told. */
  readonly owner: object | undefined;
}

/** Runs a call to a `@Tcc` method of one registered instance. */
export type Binding = (declaration: Declaration, args: unknown[]) => unknown;

/** A library's classes may be decorated by one copy of Tercet, and registered by the application's. */
export const decorated = sharedByCopies('decorated', () => ({
  declarationsByPrototype: new WeakMap<object, Set<Declaration>>(),
  bindings: new WeakMap<object, Binding>(),
  wrappers: new WeakSet<Method>(),
  count: 0,
}));
const { declarationsByPrototype, bindings } = decorated;

// A property can be read through a proxy of the instance. The map serves instances that take no new property.
const BINDING: unique symbol = Symbol.for('tercet.binding');

export function declare(prototype: object, declaration: Declaration): void {
  const declarations = declarationsByPrototype.get(prototype) ?? new Set();
  declarationsByPrototype.set(prototype, declarations.add(declaration));
}

/** Nearest first. */
export function prototypesOf(instance: object): object[] {
  const prototype = Object.getPrototypeOf(instance) as object | null;
  return prototype ? [prototype, ...prototypesOf(prototype)] : [];
}

/** Parents' first. */
export function declarationsOf(instance: object): Declaration[] {
  const all = prototypesOf(instance).flatMap((prototype) => [...(declarationsByPrototype.get(prototype) ?? [])]);
  return [...new Set(all)].sort((a, b) => a.sequence - b.sequence);
}

export function bind(instance: object, binding: Binding): void {
  bindings.set(instance, binding);
  Reflect.defineProperty(instance, BINDING, { value: binding, configurable: true });
}

export function bindingOf(instance: object): Binding | undefined {
  return bindings.get(instance) ?? (instance as { [BINDING]?: Binding })[BINDING];
}
