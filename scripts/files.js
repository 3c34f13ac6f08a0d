import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from './command.js';

/**
 * @param {string} path from the root of the checkout
 * @returns {boolean}
 */
export function exists(path) {
  return existsSync(join(ROOT, path));
}

/**
 * @param {string} path from the root of the checkout
 * @returns {unknown} undefined if the file is missing or damaged
 */
export function readJson(path) {
  try {
    return JSON.parse(readFileSync(join(ROOT, path), 'utf8'));
  } catch {
    return undefined;
  }
}

/**
 * @param {string} directory from the root of the checkout
 * @returns {string[]} everything below it, from the root of the checkout
 */
export function listTree(directory) {
  if (!exists(directory)) return [];
  return readdirSync(join(ROOT, directory), { recursive: true, encoding: 'utf8' }).map((path) => join(directory, path));
}
