// Coordinators, services and logs on real databases, each of which ends with the test that started it.
import { expect, onTestFinished } from 'vitest';
import { Engine } from '../../packages/coordinator/engine.js';
import { logAt, type Store } from '../../packages/coordinator/store/index.js';
import type { Log } from '../../packages/coordinator/store/port.js';
import type { Settings } from '../../packages/coordinator/settings.js';
import type { Environment } from '../../packages/kit/environment.js';
import type { Status } from '../../packages/model/rpc/index.js';
import { systemEnvironment } from '../../packages/kit/system.js';
import type { Transport } from '../../packages/model/rpc/transport.js';
import { createDatabase, type Engine as DatabaseEngine } from '../support/databases.js';
import { freePort, LOOPBACK } from '../support/ports.js';
import { spawnNode, TERCET_COMMAND, type TestProcess } from '../support/process.js';
import { startProxy, type TcpProxy } from '../support/proxy.js';
import { until, WAIT_TIMEOUT_MS } from '../support/wait.js';
import { recorder } from './recorder.js';
import { stored, times } from './scripted.js';
import { Service, type ServiceOptions } from './service.js';

/** Short waits between retries and scans, so that a scenario takes little time. */
const BRISK = { recoveryIntervalMs: 50, retryBaseMs: 10, retryCapMs: 50, drainMs: 200 };

/** Long enough for a busy machine to restart a database or pass over a frozen coordinator. */
const PATIENT = { connectTimeoutMs: WAIT_TIMEOUT_MS, requestTimeoutMs: WAIT_TIMEOUT_MS };

export const newDatabase = async (engine: DatabaseEngine): Promise<string> => (await createDatabase(engine)).url;

/** A coordinator in this process, which a service can be given in place of an address. */
export async function startEngine(
  store: string | Store,
  settings: Partial<Settings> = {},
  environment: Environment = systemEnvironment(recorder()),
): Promise<Engine & Transport> {
  const engine = new Engine(typeof store === 'string' ? logAt(store) : store, { ...BRISK, ...settings }, environment);
  onTestFinished(() => engine.stop());
  await engine.start();
  return Object.assign(engine, { label: 'embedded' });
}

export interface Served {
  readonly child: TestProcess;
  readonly port: number;
  readonly address: string;
}

/** `tercet serve` as built, with default settings. */
export async function serve(store: string, options: { port?: number; env?: NodeJS.ProcessEnv } = {}): Promise<Served> {
  const { port = await freePort(), env } = options;
  const address = `${LOOPBACK}:${port}`;
  const child = spawnNode(TERCET_COMMAND, ['serve', '--store', store, '--listen', address, '--admin', 'off'], { env });
  onTestFinished(() => child.kill());
  await child.waitForLine('"msg":"listening"');
  return { child, port, address };
}

export function startService(
  service: string,
  url: string,
  coordinator: ServiceOptions['coordinator'],
  options: Partial<ServiceOptions> = {},
): Promise<Service> {
  const started = new Service({ service, url, coordinator, drainMs: 200, ...PATIENT, ...options });
  onTestFinished(() => started.stop());
  return started.start();
}

export async function proxyTo(port: number): Promise<TcpProxy> {
  const proxy = await startProxy(port);
  onTestFinished(() => proxy.close());
  return proxy;
}

export async function untilStored(log: Log, id: string, status: Status): Promise<void> {
  await until(async () => (await stored(log, id))?.status === status, `the log to hold ${id} as ${status}`);
}

/** Waits until the service's committed effects are exactly these. */
export async function expectEffects(service: Service, effects: Record<string, string>): Promise<void> {
  await expect.poll(() => service.effects(), { timeout: WAIT_TIMEOUT_MS }).toEqual(effects);
}

export function allConfirmed(labels: readonly string[]): Record<string, string> {
  return Object.fromEntries(labels.map((label) => [label, 'try confirm']));
}

/** Callers that each run one transaction after another, and note what they were told. */
export function startTraffic(run: (label: string) => Promise<unknown>, callers = 8) {
  const succeeded: string[] = [];
  const errors: unknown[] = [];
  let going = true;
  let count = 0;
  const loops = times(callers, async () => {
    while (going && errors.length === 0) {
      const label = `transfer ${++count}`;
      await run(label).then(
        () => succeeded.push(label),
        (error: unknown) => errors.push(error),
      );
    }
  });
  onTestFinished(() => void (going = false));
  return {
    succeeded,
    /** Waits for this many more to succeed. Fails if any caller has seen an error. */
    async flows(more = 3 * callers): Promise<void> {
      const target = succeeded.length + more;
      await until(() => succeeded.length >= target || errors.length > 0, `${more} more transactions`);
      expect(errors).toEqual([]);
    },
    async stop(): Promise<string[]> {
      going = false;
      await Promise.all(loops);
      expect(errors).toEqual([]);
      return succeeded;
    },
  };
}
