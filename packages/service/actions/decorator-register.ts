import { AsyncLocalStorage } from 'node:async_hooks';
import { TercetError } from '../../kit/errors.js';
import type { ActionHandlers, ActionOptions } from './action-types.js';
import { bind, bindingOf, declarationsOf, prototypesOf } from './decorator-declarations.js';
import type { Declaration, Method } from './decorator-declarations.js';

export interface ActionDefinition {
  name: string;
  handlers: ActionHandlers<unknown, unknown[], unknown>;
  options: ActionOptions<unknown[]>;
}

type Action = (...args: unknown[]) => Promise<unknown>;

/** A misspelt `confirm` would otherwise leave every reservation unsettled. */
const ACTION_OPTIONS: Record<keyof ActionOptions, true> = {
  formerNames: true,
  version: true,
  upgrade: true,
  root: true,
  key: true,
  timeoutMs: true,
  external: true,
  groupConfirms: true,
  concurrency: true,
  rate: true,
  limitBy: true,
};

/** Set only while a try that overrides another runs, so that other programs do not pay for it. */
const overridingTry = new AsyncLocalStorage<{ instance: object; tryName: string }>();

/**
 * Makes an action of each `@Tcc` method, and returns `instance`. `define` is called once, after every check has passed,
 * and returns the actions in the order given. If it throws, the instance stays unregistered.
 */
export function registerActions<T extends object>(instance: T, define: (actions: ActionDefinition[]) => Action[]): T {
  checkInstance(instance);
  const declarations = declarationsOf(instance);
  if (declarations.length === 0) {
    throw refusal(instance, 'it has no @Tcc method. Decorate its try methods, or use tercet.action().');
  }
  const current = [...new Map(declarations.map((declaration) => [declaration.tryName, declaration])).values()];
  const actions = define(current.map((declaration) => definitionOf(instance, declaration, declarations)));
  const actionsByDeclaration = new Map(current.map((declaration, index) => [declaration, actions[index]]));
  bind(instance, (declaration, args) => {
    const action = actionsByDeclaration.get(declaration);
    return action ? action(...args) : callOverridden(instance, declaration, args);
  });
  return instance;
}

function checkInstance(instance: unknown): void {
  if (typeof instance !== 'object' || instance === null) {
    const given = typeof instance === 'function' ? 'a class or function' : instance === null ? 'null' : typeof instance;
    const message = `register needs an instance, but got ${given}. Write tercet.register(new Accounts()).`;
    throw new TercetError('INVALID_ARGUMENT', message);
  }
  if (bindingOf(instance)) {
    throw refusal(instance, 'it is registered already. Register each instance once, with one Tercet.');
  }
}

function definitionOf(instance: object, declaration: Declaration, all: readonly Declaration[]): ActionDefinition {
  const { tryName, body } = declaration;
  const { try: namedTry, confirm, cancel, name = tryName, ...options } = declaration.options;
  const wrong = (problem: string): TercetError => refusal(instance, `the @Tcc for ${tryName} ${problem}`);

  const handler = (
    phase: 'confirm' | 'cancel',
    methodName: unknown,
  ): ((tx: unknown, ...args: unknown[]) => unknown) => {
    if (typeof methodName !== 'string') throw wrong(`needs the name of a method as its ${phase}.`);
    if (typeof Reflect.get(instance, methodName) !== 'function') {
      throw wrong(`names ${methodName} as its ${phase}, but there is no such method. Add it, or correct the name.`);
    }
    if (all.some((other) => other.tryName === methodName)) {
      throw wrong(`names ${methodName} as its ${phase}, but that is a try. Name a method that has no @Tcc.`);
    }
    return (_tx, ...args) => (Reflect.get(instance, methodName) as Method).apply(instance, args);
  };

  if (!body) throw wrong('names a try that is not a method of the class. Correct the name; a field cannot be a try.');
  if (declaration.form === 'method' && namedTry !== undefined) throw wrong('is on a method, so leave out `try`.');
  if (typeof name !== 'string') throw wrong('needs a string as its name.');
  const unknownOption = Object.keys(options).find((option) => !Object.hasOwn(ACTION_OPTIONS, option));
  if (unknownOption !== undefined) {
    const known = ['try', 'confirm', 'cancel', 'name', ...Object.keys(ACTION_OPTIONS)].join(', ');
    throw wrong(`has the unknown option ${unknownOption}. The options are ${known}.`);
  }
  if (isOverriddenWithoutTcc(instance, declaration)) {
    throw refusal(instance, `it overrides the try ${tryName} without @Tcc. Decorate the override too.`);
  }

  const overrides = all.some((other) => other !== declaration && other.tryName === tryName);
  const handlers: ActionDefinition['handlers'] = {
    try: overrides
      ? (_tx, ...args) => overridingTry.run({ instance, tryName }, () => body.apply(instance, args))
      : (_tx, ...args) => body.apply(instance, args),
    cancel: handler('cancel', cancel),
  };
  if (confirm !== undefined) handlers.confirm = handler('confirm', confirm);
  if (confirm === cancel) throw wrong('names one method as both confirm and cancel. Give each its own.');
  return { name, handlers, options };
}

/** Such an override would run outside the action, and no cancel would undo what it did. */
function isOverriddenWithoutTcc(instance: object, { tryName, owner, wrapper }: Declaration): boolean {
  const definers = prototypesOf(instance).filter((prototype) => Object.hasOwn(prototype, tryName));
  const isOwner = (prototype: object): boolean =>
    prototype === owner || Object.getOwnPropertyDescriptor(prototype, tryName)?.value === wrapper;
  const ownerIndex = definers.findIndex(isOwner);
  // A standard decorator above @Tcc hides the owner. But a method that is still as its class wrote it has no @Tcc.
  if (ownerIndex === -1) return definers.length > 1 && isAsWritten(definers[0] as object, tryName);
  return ownerIndex > 0;
}

function isAsWritten(prototype: object, methodName: string): boolean {
  return String(prototype.constructor).includes(String(Reflect.get(prototype, methodName)));
}

/** `super.debit()` is a part of the overriding try, not a second branch. */
function callOverridden(instance: object, { tryName, body }: Declaration, args: unknown[]): unknown {
  const running = overridingTry.getStore();
  if (body && running?.instance === instance && running.tryName === tryName) return body.apply(instance, args);
  const message = `The overridden try ${tryName} was called from outside its override. Call this.${tryName}() instead.`;
  throw new TercetError('INVALID_ARGUMENT', message);
}

function refusal(instance: object, problem: string): TercetError {
  const className = (instance.constructor as { name?: string } | undefined)?.name || 'object';
  return new TercetError('INVALID_ARGUMENT', `Cannot register this ${className}: ${problem}`);
}
