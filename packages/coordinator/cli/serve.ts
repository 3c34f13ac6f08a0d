import { setFlagsFromString } from 'node:v8';
import { destination, pino } from 'pino';
import { transportAt } from '../../brokers/index.js';
import type { Logger } from '../../core/environment.js';
import { serveAdmin } from '../admin/server.js';
import { Coordinator } from '../coordinator.js';
import { listenAddress } from '../listener.js';
import { describeStore } from '../log/index.js';
import { loadConfig, misspeltVariables } from './config.js';
import { neutraliseLines } from './terminal.js';

export interface ServeFlags {
  readonly listen?: string;
  readonly admin?: string;
  readonly store?: string;
  readonly broker?: string;
  readonly config?: string;
  readonly insecure?: boolean;
}

export async function serve({ config: file, ...flags }: ServeFlags): Promise<void> {
  const { admin: adminText, ...options } = loadConfig({ file, variables: process.env, flags });
  // On a large machine V8 lets the heap grow to four times what is live, which a sidecar has no room for.
  setFlagsFromString('--heap-growing-percent=30');
  const logger = jsonLogger();
  for (const misspelt of misspeltVariables(process.env)) logger.warn(misspelt, 'ignoring an unknown variable');

  const broker = options.broker === undefined ? undefined : transportAt(options.broker);
  const coordinator = new Coordinator({ ...options, broker, logger });
  const adminAddress = adminText === 'off' ? undefined : listenAddress(adminText, options.insecure);
  // Repeats are ignored: the drain is bounded, and under npm one Ctrl-C arrives twice.
  const signalled = new Promise<string>((resolve) => process.on('SIGTERM', resolve).on('SIGINT', resolve));

  const admin = adminAddress && (await serveAdmin(adminAddress, () => coordinator.ready, logger));
  try {
    await coordinator.start();
    const addresses = { address: coordinator.address, admin: admin?.address ?? 'off' };
    logger.info({ ...addresses, store: describeStore(options.store), broker: broker?.label }, 'listening');
    logger.info({ signal: await signalled }, 'draining');
    await coordinator.stop();
  } finally {
    await admin?.close();
  }
  logger.info({}, 'stopped');
  // A connection to a frozen database can outlive its pool.
  process.exit(0);
}

function jsonLogger(): Logger {
  return pino(
    { name: 'tercet', formatters: { level: (level) => ({ level }) }, hooks: { streamWrite: neutraliseLines } },
    destination({ sync: true }),
  );
}
