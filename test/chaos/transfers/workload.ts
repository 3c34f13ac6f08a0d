// Transfers by TCC, between two instances of each of two banks.
import { freePort } from '../../support/ports.js';
import { type Instance, startAll } from '../cluster.js';
import type { Workload } from '../workload.js';
import type { BankConfig, Order } from './bank.js';
import { openBooks } from './books.js';
import { check, type Entry } from './checker.js';
import { BANKS, TransferLoad } from './load.js';

const ROOT_SHARE = 0.04;

export const transfers: Workload = {
  coordinators: 3,
  async start(cluster, options) {
    const bankUrls = [await cluster.createDatabase(openBooks), await cluster.createDatabase(openBooks)];
    const ports = await Promise.all(BANKS.map(() => Promise.all([freePort(), freePort()])));
    for (const [bank, service] of BANKS.entries()) {
      for (const [index, port] of ports[bank]!.entries()) {
        const [name, proxied, peers] = [`${service}/${index + 1}`, index === 0, [...ports[1 - bank]!]];
        if (proxied) {
          const link = await cluster.link('bank', `${name} to the other bank`, peers[0]!, () => instance.busy());
          peers[0] = link.proxy.port;
        }
        const config: BankConfig = { peers, redeliverAfterMs: cluster.tuning.redeliverAfterMs };
        const instance: Instance = await cluster.add({
          role: 'bank',
          program: 'transfers/bank',
          databaseUrls: bankUrls[bank]!,
          service,
          name,
          proxied,
          port,
          config,
        });
      }
    }
    await startAll(cluster.instances);

    // Root tries can deadlock. SQLite has one write lock for a whole bank, so in both directions they would do little else.
    const rootBanks = options.gentle ? [] : cluster.logUrls[0]!.startsWith('sqlite:') ? [0] : [0, 1];
    const { random } = options;
    return new TransferLoad<Pick<Order, 'style'>, Entry>(cluster, options, {
      bankUrls,
      instances: cluster.instances,
      check,
      draw(bank) {
        const root = random.chance(ROOT_SHARE) && rootBanks.includes(bank);
        return { extra: { style: root ? 'root' : random.pick(['waiting', 'decided'] as const) }, refused: false };
      },
    });
  },
};
