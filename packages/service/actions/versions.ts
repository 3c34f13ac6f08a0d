// Arguments that outlive a release. Work is logged under a name that holds the version of its arguments, and an
// instance offers only the names of its own version and the earlier ones. So no coordinator sends it anything newer,
// and an older library, which knows only the bare name, is sent only the first version.
import { types } from 'node:util';
import { checkInteger, invalid } from '../../kit/checks.js';
import { TercetError } from '../../kit/errors.js';
import { checkName } from '../../model/checks.js';
import { nameAt, VERSION_SUFFIX, versionIn } from '../../model/versioned-names.js';
import { checkFunction } from '../options.js';

/** Each version is one more name to offer, and so one more queue for a coordinator to poll. */
const VERSION_MAX = 100;

export const VERSION_OPTIONS = ['version', 'upgrade'];

/** Lets an action's arguments, or a step's input, change shape while work that an earlier release began is pending. */
export interface Versioning<Value> {
  /** That of the shape which the handlers take, from 1, the default, to 100. An instance is never given a newer one. */
  version?: number;
  /**
   * Turns what an earlier version stored into what the handlers take now: an action's list of arguments, or a step's
   * input. It must be synchronous. If it throws, or is missing, that work fails and is retried.
   */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- the old shape is no longer in the program
  upgrade?: (stored: any, fromVersion: number) => Value;
}

interface Versioned {
  readonly name: string;
  readonly options: Versioning<unknown>;
}

/** @param names are the present one and the former ones */
export function checkVersioning(what: string, names: readonly string[], options: Versioning<unknown>): void {
  const { version = 1, upgrade } = options;
  checkInteger(`version of ${what}`, version, 1, VERSION_MAX);
  for (const name of version > 1 ? names : []) {
    if (VERSION_SUFFIX.test(name)) throw invalid(`A name of ${what}`, name, 'one that does not end like a version');
    checkName(`With its version, a name of ${what}`, nameAt(name, version));
  }
  if (upgrade === undefined) return;
  checkFunction(`upgrade of ${what}`, upgrade);
  if (version > 1) return;
  const message = `upgrade of ${what} would never be called. What was stored with no version is version 1, so give it version: 2.`;
  throw new TercetError('INVALID_ARGUMENT', message);
}

/** Those of each version up to this one, the bare name first. */
export function namesUpTo(name: string, version = 1): string[] {
  return Array.from({ length: version }, (_, index) => nameAt(name, index + 1));
}

/** @param offered is the one of the handler's names under which its work came */
export function upgraded({ name, options }: Versioned, offered: string, stored: unknown): unknown {
  const { version = 1, upgrade } = options;
  const from = version === 1 ? 1 : versionIn(offered);
  if (from === version) return stored;
  if (!upgrade) {
    throw new Error(
      `${name} is at version ${version}, and this work was stored by version ${from}. Give it an upgrade.`,
    );
  }
  const value = upgrade(stored, from);
  if (types.isPromise(value)) value.catch(() => {});
  else if (value !== undefined || stored === undefined) return value;
  throw invalid(`What the upgrade of ${name} returns`, value, 'the new shape, and no promise');
}

export function upgradedArguments(action: Versioned, offered: string, stored: unknown): unknown[] {
  const args = upgraded(action, offered, stored);
  if (Array.isArray(args)) return args;
  throw invalid(`What the upgrade of ${action.name} returns`, args, 'the list of arguments, as in [order]');
}
