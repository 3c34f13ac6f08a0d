// JavaScript callers get no help from the compiler, and a mistyped `key` would move money twice.
import { invalid, quote } from '../core/checks.js';
import { TercetError } from '../core/errors.js';

export function checkOptionNames(what: string, options: unknown, known: readonly string[]): void {
  if (typeof options !== 'object' || options === null) throw invalid(`The options of ${what}`, options, 'an object');
  for (const name in options) {
    if (known.includes(name)) continue;
    throw new TercetError('INVALID_ARGUMENT', `${what} has no option ${quote(name)}. It takes ${known.join(', ')}.`);
  }
}

export function checkFunction(what: string, value: unknown): void {
  if (typeof value !== 'function') throw invalid(what, value, 'a function');
}

export function checkFlag(what: string, value: unknown): void {
  if (value !== undefined && typeof value !== 'boolean') throw invalid(what, value, 'true or false');
}
