import { copyFileSync, lstatSync, mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fail, ROOT, run } from './command.js';
import { exists, readJson } from './files.js';

/** @typedef {{ version?: string, optional?: boolean, dependencies?: Record<string, string> }} Manifest */

const SQLITE_ADDON = 'node_modules/better-sqlite3/build/Release/better_sqlite3.node';
const QUIETLY = ['--no-audit', '--no-fund'];

/** @returns {Record<string, Manifest>} by path. The empty path is the project itself. */
function lockedPackages() {
  const lock = /** @type {{ packages: Record<string, Manifest> } | undefined} */ (readJson('package-lock.json'));
  return lock?.packages ?? fail('package-lock.json is missing or damaged. Restore it from git.');
}

/** @returns {Record<string, string>} what the bank demo needs: the product's own dependencies, and the compiler */
function demoDependencies() {
  const locked = lockedPackages();
  const names = [...Object.keys(locked['']?.dependencies ?? {}), 'better-sqlite3', 'typescript'];
  return Object.fromEntries(names.map((name) => [name, locked[`node_modules/${name}`]?.version ?? '*']));
}

/**
 * @param {(path: string) => boolean} isNeeded
 * @returns {string | undefined} the first thing that the lock file calls for and node_modules lacks
 */
function findMissing(isNeeded) {
  for (const [path, { version, optional }] of Object.entries(lockedPackages())) {
    if (path === '' || optional || !isNeeded(path)) continue;
    const installed = /** @type {Manifest | undefined} */ (readJson(join(path, 'package.json')));
    if (installed?.version !== version) return `${path} ${version}`;
  }
  return exists(SQLITE_ADDON) ? undefined : SQLITE_ADDON;
}

/**
 * @param {(path: string) => boolean} isNeeded
 * @param {() => Promise<void>} install
 * @returns {Promise<void>}
 */
async function installIfMissing(isNeeded, install) {
  const missing = findMissing(isNeeded);
  if (!missing) return;
  if (lstatSync(join(ROOT, 'node_modules'), { throwIfNoEntry: false })?.isSymbolicLink()) {
    fail(
      `${missing} is missing. node_modules is a link, and an install would replace it: install in its target instead.`,
    );
  }

  console.error('Installing dependencies. Compiling the SQLite driver can take a minute or two.');
  await install();

  const stillMissing = findMissing(isNeeded);
  if (stillMissing) {
    fail(`npm did not produce ${stillMissing}. Check that npm may run install scripts (ignore-scripts is off).`);
  }
}

/** @returns {boolean} */
export function isEverythingInstalled() {
  return findMissing(() => true) === undefined;
}

/** @returns {Promise<void>} */
export function installEverything() {
  return installIfMissing(
    () => true,
    () => run('npm', ['ci', '--include=dev', ...QUIETLY], { setUp: true }),
  );
}

/**
 * npm cannot install part of a project, so this installs a smaller one, at the same locked versions, and moves that in.
 * @returns {Promise<void>}
 */
export function installForDemo() {
  const dependencies = demoDependencies();
  return installIfMissing(
    (path) => Object.hasOwn(dependencies, path.slice('node_modules/'.length)),
    async () => {
      const project = join(ROOT, '.demo-install');
      rmSync(project, { recursive: true, force: true });
      mkdirSync(project);
      writeFileSync(join(project, 'package.json'), JSON.stringify({ private: true, dependencies }));
      copyFileSync(join(ROOT, 'package-lock.json'), join(project, 'package-lock.json'));
      await run('npm', ['install', '--prefix', project, ...QUIETLY], { setUp: true });
      rmSync(join(ROOT, 'node_modules'), { recursive: true, force: true });
      renameSync(join(project, 'node_modules'), join(ROOT, 'node_modules'));
      rmSync(project, { recursive: true });
    },
  );
}
