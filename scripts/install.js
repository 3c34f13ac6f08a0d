import { lstatSync } from 'node:fs';
import { join } from 'node:path';
import { fail, ROOT, run } from './command.js';
import { exists, readJson } from './files.js';

/** @typedef {{ version?: string, optional?: boolean }} Manifest */

const SQLITE_ADDON = 'node_modules/better-sqlite3/build/Release/better_sqlite3.node';

/** @returns {string | undefined} the first thing that the lock file calls for and node_modules lacks */
function findMissing() {
  const lock = /** @type {{ packages: Record<string, Manifest> } | undefined} */ (readJson('package-lock.json'));
  if (!lock) fail('package-lock.json is missing or damaged. Restore it from git.');
  for (const [path, { version, optional }] of Object.entries(lock.packages)) {
    if (path === '' || optional) continue;
    const installed = /** @type {Manifest | undefined} */ (readJson(join(path, 'package.json')));
    if (installed?.version !== version) return `${path} ${version}`;
  }
  return exists(SQLITE_ADDON) ? undefined : SQLITE_ADDON;
}

/** @returns {Promise<void>} */
export async function installIfIncomplete() {
  const missing = findMissing();
  if (!missing) return;
  if (lstatSync(join(ROOT, 'node_modules'), { throwIfNoEntry: false })?.isSymbolicLink()) {
    fail(`${missing} is missing. node_modules is a link, and npm ci would empty its target: install there instead.`);
  }

  console.error('Installing dependencies. Compiling the SQLite driver can take a minute or two.');
  await run('npm', ['ci', '--include=dev', '--no-audit', '--no-fund'], { setUp: true });

  const stillMissing = findMissing();
  if (stillMissing) {
    fail(`npm ci did not produce ${stillMissing}. Check that npm may run install scripts (ignore-scripts is off).`);
  }
}
