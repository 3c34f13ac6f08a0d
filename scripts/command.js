import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants } from 'node:os';
import { join } from 'node:path';

export const ROOT = join(import.meta.dirname, '..');

/** @type {NodeJS.Signals[]} */
const FORWARDED_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'];

/**
 * @param {string} message
 * @returns {never}
 */
export function fail(message) {
  console.error(message);
  process.exit(1);
}

/**
 * Runs a program in the checkout. Returns if it succeeds; otherwise this process ends the way that it did.
 * A set-up step writes to stderr, which leaves stdout to the command that was asked for.
 * @param {string} program
 * @param {string[]} args
 * @param {{ env?: NodeJS.ProcessEnv, setUp?: boolean }} [options]
 * @returns {Promise<void>}
 */
export async function run(program, args, { env, setUp = false } = {}) {
  const child = spawn(program, args, {
    cwd: ROOT,
    env: { ...process.env, ...env },
    stdio: ['inherit', setUp ? process.stderr : 'inherit', 'inherit'],
  });
  /** @type {NodeJS.Signals | undefined} */
  let received;
  /** @param {NodeJS.Signals} signal */
  const forward = (signal) => {
    received = signal;
    child.kill(signal);
  };
  for (const signal of FORWARDED_SIGNALS) process.on(signal, forward);
  await once(child, 'exit').catch((error) => fail(`Could not run ${program}: ${String(error)}`));
  for (const signal of FORWARDED_SIGNALS) process.off(signal, forward);

  const fatalSignal = child.signalCode ?? (setUp ? received : undefined);
  if (fatalSignal) {
    process.kill(process.pid, fatalSignal);
    process.exit(128 + constants.signals[fatalSignal]);
  }
  if (child.exitCode !== 0) process.exit(child.exitCode);
}
