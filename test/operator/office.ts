// Coordinators on a new log, with real services around them. All of it ends with the test that made it.
import { onTestFinished } from 'vitest';
import { Engine } from '../../packages/coordinator/engine.js';
import type { EngineEvent } from '../../packages/coordinator/common/events.js';
import { logAt } from '../../packages/coordinator/store/index.js';
import type { CoordinatorOptions, Settings } from '../../packages/coordinator/settings.js';
import { type AdminBackend, ROUTES, type TransactionView } from '../../packages/admin-api/contract.js';
import { systemEnvironment } from '../../packages/kit/system.js';
import type { Transport } from '../../packages/model/rpc/transport.js';
import { startAdmin } from '../admin/index.js';
import { runCommand } from '../admin/run-command.js';
import { createDatabase, type Engine as Database } from '../support/databases.js';
import { until } from '../support/wait.js';
import { type Bank, type BankOptions, World } from '../support/world.js';

export const NEVER_MS = 3_600_000;
const SILENT = { info() {}, warn() {}, error() {} };
/** Stuck work is retried only when an operator asks. */
const SETTINGS = { retryMax: 2, retryBaseMs: 5, stuckRetryMs: NEVER_MS, recoveryIntervalMs: 50, drainMs: 200 };

export interface Node {
  readonly engine: Engine;
  /** Its answers are checked against the API's schemas. */
  readonly admin: AdminBackend;
  readonly events: EngineEvent[];
}

export async function startNode(store: string, settings: Partial<Settings> = {}, options?: CoordinatorOptions) {
  const engine = new Engine(logAt(store), { ...SETTINGS, ...settings, ...options }, systemEnvironment(SILENT));
  const events: EngineEvent[] = [];
  engine.observe((event) => events.push(event));
  onTestFinished(() => engine.stop());
  await engine.start();
  const checked = Object.entries(engine.admin).map(([name, method]: [string, (...args: never[]) => unknown]) => [
    name,
    async (...args: never[]) => ROUTES[name as keyof AdminBackend].output.parse(await method(...args)),
  ]);
  return { engine, events, admin: Object.fromEntries(checked) as AdminBackend } satisfies Node;
}

/** Services connect to `a`, and the operator mostly asks `b`, which shares only the log with it. */
export async function openOffice(database: Database, settings: Partial<Settings> = {}, ofBanks: Database = 'sqlite') {
  const { url: store } = await createDatabase(database);
  const [a, b] = await Promise.all([startNode(store, settings), startNode(store, settings)]);
  const world = await World.create(ofBanks, { recoveryIntervalMs: NEVER_MS });
  const bank = (name = 'bank-a', node = a, options: BankOptions = {}): Promise<Bank> =>
    world.bank(name, { ...options, coordinator: transportTo(node) });
  return { store, a, b, bank };
}

export function transportTo({ engine }: Node): Transport {
  return { label: 'test', connect: (receiver) => engine.connect(receiver) };
}

/** Gives what runs a `tercet` command against it. */
export async function commandsOf({ admin }: Node) {
  const { url, close } = await startAdmin({ backend: admin as never });
  onTestFinished(close);
  return (...args: string[]) => runCommand({ TERCET_ADMIN_URL: url }, args);
}

/** Gives the id once it is decided to confirm. */
export function commit({ tercet }: Bank, body: () => Promise<unknown>, key?: string): Promise<string> {
  return tercet.transaction(() => body().then(() => tercet.transactionId!), { key, wait: 'decided' });
}

export function viewWhen({ admin }: Node, transactionId: string, holds: (view: TransactionView) => unknown) {
  return until(async () => {
    const view = await admin.getTransaction({ transactionId });
    return holds(view) ? view : undefined;
  }, holds.toString());
}

export async function auditOf({ admin }: Node): Promise<string[]> {
  const { entries } = await admin.searchAudit({ limit: 50 });
  return entries.reverse().map(({ actor, action, outcome }) => `${actor} ${action} ${outcome}`);
}
