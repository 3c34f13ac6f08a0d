// Two coordinators as they ship, behind nginx, with real services on databases of the log's kind.
import type { Page } from 'playwright-core';
import { Tercet } from 'tercet';
import { onTestFinished } from 'vitest';
import { runCommand } from '../admin/run-command.js';
import { Rig } from '../messaging/bus-rig.js';
import { serve } from '../operations/commands.js';
import { SILENT } from '../security/secured.js';
import { createDatabase, type Engine, openKnex } from '../support/databases.js';
import { LOOPBACK } from '../support/ports.js';
import { startNginx } from '../support/servers/nginx.js';
import { remote } from '../support/world.js';
import { resetBank } from '../support/world-bank.js';
import type { OpenPage } from './browser.js';

/** A browser finds any such name on loopback. */
const PUBLIC_HOST = 'ops.localhost';
/** A plain `proxy_pass` sends this as `Host`. */
const UPSTREAM = 'tercet';
const BRISK = { TERCET_RECOVERY_INTERVAL: '50ms', TERCET_RETRY_BASE: '5ms', TERCET_RETRY_CAP: '50ms' };

export const shows = (page: Page, text: string | RegExp) => page.getByText(text).first().waitFor();
export const follow = (page: Page, name: string | RegExp) =>
  page.getByRole('main').getByRole('link', { name }).first().click();

export async function openIncident(engine: Engine, open: OpenPage, variables: NodeJS.ProcessEnv = {}) {
  const { url: store } = await createDatabase(engine);
  const env = { ...BRISK, ...variables, TERCET_STORE: store, TERCET_ALLOWED_HOSTS: `${PUBLIC_HOST},${UPSTREAM}` };
  const coordinators = await Promise.all([serve([], env), serve([], env)]);
  const proxy = await startNginx(
    (address) => `upstream ${UPSTREAM} { ${coordinators.map(({ admin }) => `server ${admin};`).join(' ')} }
      server { listen ${address}; location / { proxy_pass http://${UPSTREAM}; } }`,
  );
  onTestFinished(() => proxy.process.kill());
  let turn = 0;
  /** Services take the coordinators in turn. */
  const connection = () => ({ coordinator: coordinators[turn++ % 2]!.address, logger: SILENT, drainMs: 200 });

  async function service(name: string, url?: string) {
    const db = openKnex(url ?? (await createDatabase(engine)).url);
    const tercet = new Tercet({ service: name, db, ...connection(), shortWaitMs: 25_000, lockWaitMs: 25_000 });
    onTestFinished(() => tercet.stop().then(() => db.destroy()));
    return { tercet, db };
  }

  /** Bank B refuses every credit to an account that is in `locked`. */
  async function banks() {
    const [a, b] = await Promise.all([service('bank-a'), service('bank-b')]);
    await Promise.all([resetBank(a.db), resetBank(b.db)]);
    const locked = new Set<string>();
    const credit = b.tercet.action('credit', {
      try(_, _id: string, _cents: number) {},
      async confirm(tx, id, cents) {
        if (locked.has(id)) throw new Error('account is locked');
        await tx('account').where({ id }).increment('balance', cents);
      },
      cancel() {},
    });
    await Promise.all([a.tercet.start(), b.tercet.start()]);
    const transfer = (key: string, to: string, cents: number) =>
      a.tercet.transaction(() => remote(a.tercet, b.tercet, () => credit(to, cents)), { key, wait: 'decided' });
    const balance = async (id: string) => (await b.db('account').where({ id }).pluck<number[]>('balance'))[0];
    return { a, b, locked, transfer, balance };
  }

  const rig = new Rig(engine, { transport: undefined });
  const bus: Rig['node'] = (name, options) => rig.node(name, { ...options, tercet: connection() });
  const url = `http://${LOOPBACK}:${proxy.port}`;
  const tercet = (...args: string[]) => runCommand({ TERCET_ADMIN_URL: url }, args);
  const page = await open(`http://${PUBLIC_HOST}:${proxy.port}`);
  return { store, coordinators, url, page, service, banks, bus, tercet };
}
