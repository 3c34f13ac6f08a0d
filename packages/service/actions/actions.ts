import { checkInteger, invalid, quote } from '../../kit/checks.js';
import { checkName } from '../../model/checks.js';
import { TercetError } from '../../kit/errors.js';
import { ACTIONS_MAX, TIMEOUT_MAX_MS } from '../../model/limits.js';
import type { ActionHandlers, ActionOptions } from './action-types.js';
import { LIMIT_OPTIONS, limitsIn } from '../limits/options.js';
import { checkFlag, checkFunction, checkOptionNames } from '../options.js';
import { checkVersioning, namesUpTo, VERSION_OPTIONS } from './versions.js';

export interface Action<Tx> {
  readonly name: string;
  readonly handlers: ActionHandlers<Tx, unknown[], unknown>;
  readonly options: ActionOptions<unknown[]>;
}

const OPTION_NAMES = [
  'formerNames',
  'root',
  'key',
  'timeoutMs',
  'external',
  'groupConfirms',
  ...LIMIT_OPTIONS,
  ...VERSION_OPTIONS,
];

/** A service's actions, by their present and former names, at each version. */
export class Actions<Tx> {
  onAdded: ((action: Action<Tx>) => void) | undefined;
  readonly #byName = new Map<string, Action<Tx>>();

  get names(): string[] {
    return [...this.#byName.keys()];
  }

  get externalNames(): string[] {
    return this.names.filter((name) => this.find(name)?.options.external);
  }

  find(name: string): Action<Tx> | undefined {
    return this.#byName.get(name);
  }

  /** Adds all of them or none. */
  add(actions: readonly Action<Tx>[]): void {
    const added = new Map<string, Action<Tx>>();
    for (const action of actions) {
      checkAction(action);
      const names = [action.name, ...(action.options.formerNames ?? [])];
      for (const name of names) checkName('A former name', name);
      checkVersioning(`action ${action.name}`, names, action.options);
      for (const name of names.flatMap((each) => namesUpTo(each, action.options.version))) {
        if (this.#byName.has(name) || added.has(name)) {
          const message = `This service already has an action named ${quote(name)}. Give one of them another name, with the option "name" if it is a @Tcc method.`;
          throw new TercetError('CONFLICT', message);
        }
        added.set(name, action);
      }
    }
    checkInteger('The number of action names', this.#byName.size + added.size, 0, ACTIONS_MAX);
    for (const [name, action] of added) this.#byName.set(name, action);
    for (const action of actions) this.onAdded?.(action);
  }
}

function checkAction<Tx>({ name, handlers, options }: Action<Tx>): void {
  checkName("An action's name", name);
  const what = `action ${name}`;
  if (typeof handlers !== 'object' || handlers === null)
    throw invalid(`The handlers of ${what}`, handlers, 'an object');
  checkFunction(`The try of ${what}`, handlers.try);
  checkFunction(`The cancel of ${what}`, handlers.cancel);
  if (handlers.confirm !== undefined) checkFunction(`The confirm of ${what}`, handlers.confirm);
  // A misspelt confirm would otherwise pass for none, and an option put here would be ignored.
  checkOptionNames(`The handler set of ${what}`, handlers, ['try', 'confirm', 'cancel']);

  checkOptionNames(what, options, OPTION_NAMES);
  const { formerNames, root, key, timeoutMs, external, groupConfirms } = options;
  for (const [flag, value] of Object.entries({ root, external, groupConfirms })) checkFlag(`${flag} of ${what}`, value);
  if (formerNames !== undefined && !Array.isArray(formerNames)) throw invalid('formerNames', formerNames, 'an array');
  if (key !== undefined) checkFunction(`The key of ${what}`, key);
  if (timeoutMs !== undefined) checkInteger(`timeoutMs of ${what}`, timeoutMs, 1, TIMEOUT_MAX_MS);
  if (limitsIn(what, options) && !external) {
    const message = `concurrency and rate are for the confirms and cancels of an external action, and ${what} is not one. Remove them, or add external: true if it acts outside the database.`;
    throw new TercetError('INVALID_ARGUMENT', message);
  }
  if (!root && (key !== undefined || timeoutMs !== undefined)) {
    const message = `The options key and timeoutMs of ${what} describe the transaction that it starts. Add root: true, or remove them.`;
    throw new TercetError('INVALID_ARGUMENT', message);
  }
}
