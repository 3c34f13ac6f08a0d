import { setFlagsFromString } from 'node:v8';
import { destination, pino } from 'pino';
import { transportAt } from '../brokers/index.js';
import type { Logger } from '../kit/environment.js';
import { Coordinator } from '../coordinator/coordinator.js';
import { describeStore } from '../coordinator/store/index.js';
import type { ConfigFlags } from './config-keys.js';
import { loadConfig, misspeltVariables } from './config.js';
import { neutraliseLines } from './terminal.js';

export async function serve({ config: file, ...flags }: ConfigFlags): Promise<void> {
  const options = loadConfig({ file, variables: process.env, flags });
  // On a large machine V8 lets the heap grow to four times what is live, which a sidecar has no room for.
  setFlagsFromString('--heap-growing-percent=30');
  const logger = jsonLogger();
  for (const misspelt of misspeltVariables(process.env)) logger.warn(misspelt, 'ignoring an unknown variable');

  const broker = options.broker === undefined ? undefined : transportAt(options.broker);
  const coordinator = new Coordinator({ ...options, broker, logger });
  // Repeats are ignored: the drain is bounded, and under npm one Ctrl-C arrives twice.
  const signalled = new Promise<string>((resolve) => process.on('SIGTERM', resolve).on('SIGINT', resolve));

  await coordinator.start();
  const addresses = { address: coordinator.address, admin: coordinator.adminAddress ?? 'off' };
  logger.info({ ...addresses, store: describeStore(options.store), broker: broker?.label }, 'listening');
  logger.info({ signal: await signalled }, 'draining');
  await coordinator.stop();
  logger.info({}, 'stopped');
  // A connection to a frozen database can outlive its pool.
  process.exit(0);
}

/** Of lines that could not be written, and wait for the next try. */
const UNWRITTEN_MAX_BYTES = 1024 * 1024;

function jsonLogger(): Logger {
  // The disk that it writes to may be the log's, and full. It must live to say so in its probes.
  const output = destination({ sync: true, maxLength: UNWRITTEN_MAX_BYTES }).on('error', () => {});
  return pino(
    { name: 'tercet', formatters: { level: (level) => ({ level }) }, hooks: { streamWrite: neutraliseLines } },
    output,
  );
}
