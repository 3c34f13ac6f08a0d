import { TercetError } from '../../kit/errors.js';
import { bindingOf, declare, type Declaration, decorated, type Method } from './decorator-declarations.js';
import type { TccDecorator, TccOptions } from './decorator-types.js';

export { registerActions, type ActionDefinition } from './decorator-register.js';

type Options = Declaration['options'];

/** What reflect-metadata adds to `Reflect`, if the application has loaded it. */
interface ReflectMetadata {
  getOwnMetadataKeys?(target: object): unknown[];
  getOwnMetadata(key: unknown, target: object): unknown;
  defineMetadata(key: unknown, value: unknown, target: object): void;
}

const { wrappers } = decorated;

/**
 * Makes a method the try of an action. Put it on that method, or on the class with `try` naming the method. Confirm and
 * cancel are public methods that get the try's arguments. Decorators below `@Tcc` run inside the try; those above it
 * run around the call. An override of a try needs its own `@Tcc`, and its `super` call is part of the same try.
 *
 * Until the instance has been given to `tercet.register`, the method rejects with `INVALID_ARGUMENT`.
 * Without decorator syntax, write `Tcc({ try: 'debit', confirm: 'settle', cancel: 'release' })(Accounts)`.
 *
 * @example
 * class Accounts {
 *   \@Tcc({ confirm: 'settle', cancel: 'release' })
 *   async debit(move: Move) {}
 *   async settle(move: Move) {}
 *   async release(move: Move) {}
 * }
 */
export function Tcc<
  Target,
  This,
  Method,
  Cancel extends string,
  Confirm extends string = never,
  Try extends string = never,
>(options: TccOptions<Target, Method, Try, Confirm, Cancel>): TccDecorator<Target, This, Method, Try, Confirm, Cancel>;
export function Tcc(given: unknown, ...unexpected: unknown[]): (...args: never) => unknown {
  if (typeof given !== 'object' || given === null || unexpected.length > 0) {
    throw misuse("needs its options, as in @Tcc({ confirm: 'settle', cancel: 'release' }).");
  }
  const options: Options = { ...given };
  return (target: unknown, context?: string | symbol | DecoratorContext, descriptor?: PropertyDescriptor): unknown => {
    if (context === undefined) return decorateClass(options, target);
    if (typeof context !== 'object') return decorateLegacyMethod(options, target, context, descriptor);
    if (context.kind === 'class') return decorateClass(options, target);
    return decorateStandardMethod(options, target, context);
  };
}

function decorateClass(options: Options, target: unknown): void {
  const owner: unknown = typeof target === 'function' && target.prototype;
  if (typeof owner !== 'object' || owner === null) throw misuse('goes on a class or on a method.');
  const tryName = options.try;
  if (typeof tryName !== 'string') throw misuse("on a class must name the try method, as in try: 'debit'.");
  if (Object.hasOwn(owner, tryName)) refuseSecondTcc(Reflect.get(owner, tryName), tryName);
  const found: unknown = Reflect.get(owner, tryName);
  const body = typeof found === 'function' ? (found as Method) : undefined;
  const declaration = newDeclaration({ form: 'class', tryName, options, body, owner });
  declare(owner, declaration);
  if (body) Object.defineProperty(owner, tryName, { value: declaration.wrapper, writable: true, configurable: true });
}

function decorateLegacyMethod(
  options: Options,
  owner: unknown,
  name: string | symbol,
  given: PropertyDescriptor | undefined,
): PropertyDescriptor {
  if (typeof owner === 'function') throw staticMisuse(name);
  if (typeof owner !== 'object' || owner === null) throw misuse('goes on a class or on a method.');
  const descriptor = given ?? Object.getOwnPropertyDescriptor(owner, name) ?? {};
  const declaration = methodDeclaration(options, name, descriptor.value, owner);
  declare(owner, declaration);
  descriptor.value = declaration.wrapper;
  // A caller without decorator syntax may not put the result in place.
  Object.defineProperty(owner, name, descriptor);
  return descriptor;
}

function decorateStandardMethod(options: Options, body: unknown, context: ClassMemberDecoratorContext): unknown {
  if (context.static) throw staticMisuse(context.name);
  if (context.private) throw misuse(`cannot go on the private ${String(context.name)}. Make it a public method.`);
  const declaration = methodDeclaration(options, context.name, context.kind === 'method' && body, undefined);
  // The class cannot be reached before it has an instance.
  (context as ClassMethodDecoratorContext).addInitializer(function () {
    declare(Object.getPrototypeOf(this) as object, declaration);
  });
  return declaration.wrapper;
}

function methodDeclaration(options: Options, name: string | symbol, body: unknown, owner?: object): Declaration {
  if (typeof name !== 'string' || typeof body !== 'function') {
    throw misuse(`cannot go on ${String(name)}. A try is a method with an ordinary name, not a field or an accessor.`);
  }
  refuseSecondTcc(body, name);
  return newDeclaration({ form: 'method', tryName: name, options, body: body as Method, owner });
}

function newDeclaration(parts: Omit<Declaration, 'sequence' | 'wrapper'>): Declaration {
  const declaration: Declaration = { ...parts, sequence: decorated.count++ };
  if (parts.body) declaration.wrapper = wrap(declaration, parts.body);
  return declaration;
}

function wrap(declaration: Declaration, body: Method): Method {
  const { tryName } = declaration;
  async function wrapper(this: unknown, ...args: unknown[]): Promise<unknown> {
    if (typeof this !== 'object' || this === null) {
      throw misuse(`method ${tryName} was called without its object. Call it on the instance, or bind it first.`);
    }
    const binding = bindingOf(this);
    if (!binding) {
      throw misuse(
        `method ${tryName} was called on an unregistered object. Pass the object to tercet.register() first or, in a unit test, to withoutTransactions() of tercet/testing.`,
      );
    }
    return await binding(declaration, args);
  }
  Object.defineProperties(wrapper, { name: { value: tryName }, length: { value: body.length } });
  copyMetadata(body, wrapper);
  wrappers.add(wrapper);
  return wrapper;
}

/** Frameworks such as NestJS keep a method's routes and guards on the function itself. */
function copyMetadata(from: Method, to: Method): void {
  const reflect = Reflect as unknown as ReflectMetadata;
  for (const key of reflect.getOwnMetadataKeys?.(from) ?? []) {
    reflect.defineMetadata(key, reflect.getOwnMetadata(key, from), to);
  }
}

function refuseSecondTcc(method: unknown, name: string): void {
  if (wrappers.has(method as Method)) throw misuse(`is applied to ${name} twice. Remove one.`);
}

function staticMisuse(name: string | symbol): TercetError {
  return misuse(`cannot go on the static ${String(name)}. Make it an instance method, or use tercet.action().`);
}

function misuse(problem: string): TercetError {
  return new TercetError('INVALID_ARGUMENT', `@Tcc ${problem}`);
}
