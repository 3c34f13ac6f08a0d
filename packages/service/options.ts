// JavaScript callers get no help from the compiler, and a mistyped `key` would move money twice.
import { checkOptionName, invalid } from '../kit/checks.js';

export function checkOptionNames(what: string, options: unknown, known: readonly string[]): void {
  if (typeof options !== 'object' || options === null) throw invalid(`The options of ${what}`, options, 'an object');
  for (const name in options) checkOptionName(what, name, known);
}

export function checkFunction(what: string, value: unknown): void {
  if (typeof value !== 'function') throw invalid(what, value, 'a function');
}

export function checkRetryNames(what: string, retry: unknown): void {
  if (retry !== undefined) checkOptionNames(`retry of ${what}`, retry, ['attempts', 'baseMs', 'capMs']);
}

export function checkFlag(what: string, value: unknown): void {
  if (value !== undefined && typeof value !== 'boolean') throw invalid(what, value, 'true or false');
}
