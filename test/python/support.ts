import { Coordinator, type CoordinatorOptions } from 'tercet/coordinator';
import { beforeAll, onTestFinished } from 'vitest';
import { inCheckout, pythonWithTercet } from '../../packages/examples/polyglot/demo/python.js';
import { newStore } from '../grpc-support/clients.js';
import { SILENT } from '../security/secured.js';
import { LOOPBACK } from '../support/ports.js';
import { TestProcess } from '../support/process.js';

export const SLOW = { timeout: 300_000 };

/** Keeps loopback requests away from any proxy. */
export const PYTHON_ENV = { no_proxy: LOOPBACK };

/** Call it in a suite. The path is there once its tests run. */
export function usePython(): { path: string } {
  const python = { path: '' };
  beforeAll(async () => void (python.path = await pythonWithTercet('test')), SLOW.timeout);
  return python;
}

/** Resolves to what the program printed, and rejects unless it exits with 0. */
export async function succeed(child: TestProcess): Promise<string> {
  onTestFinished(() => child.kill());
  const { code } = await child.waitForExit(SLOW.timeout);
  if (code !== 0) throw new Error(`It exited with ${code}:\n${child.output}`);
  return child.stdout;
}

export function pytest(python: string, files: string[], env: NodeJS.ProcessEnv = {}): Promise<string> {
  const args = ['-m', 'pytest', '-q', '--tb=short', ...files.map((file) => `tests/test_${file}.py`)];
  return succeed(new TestProcess(python, args, { cwd: inCheckout('python'), env: { ...PYTHON_ENV, ...env } }));
}

/** Resolves to its address. */
export async function startCoordinator(options: Partial<CoordinatorOptions> = {}): Promise<string> {
  const coordinator = new Coordinator({ store: newStore(), listen: `${LOOPBACK}:0`, logger: SILENT, ...options });
  await coordinator.start();
  onTestFinished(() => coordinator.stop());
  return coordinator.address!;
}
