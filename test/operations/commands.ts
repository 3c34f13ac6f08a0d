import { onTestFinished } from 'vitest';
import { ANY_PORT } from '../grpc-support/clients.js';
import { temporaryDirectory } from '../support/cleanup.js';
import { spawnNode, TERCET_COMMAND } from '../support/process.js';

/** On a loaded machine, each takes seconds to start. */
export const MANY_PROCESSES = { timeout: 180_000 };

function start(args: string[], env: NodeJS.ProcessEnv) {
  const child = spawnNode(TERCET_COMMAND, args, { cwd: temporaryDirectory('cli'), env });
  onTestFinished(() => child.kill());
  return child;
}

export async function run(args: string[], env: NodeJS.ProcessEnv = {}) {
  const child = start(args, env);
  const { code } = await child.waitForExit();
  return { code, stdout: child.stdout, stderr: child.stderr, json: <T>() => JSON.parse(child.stdout) as T };
}

export async function serve(args: string[], env: NodeJS.ProcessEnv = {}) {
  const child = start(['serve', '--listen', ANY_PORT, '--admin', ANY_PORT, ...args], env);
  const addresses = JSON.parse(await child.waitForLine('"msg":"listening"')) as { address: string; admin: string };
  return { ...addresses, pid: child.pid };
}
