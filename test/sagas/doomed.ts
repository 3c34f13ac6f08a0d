// The shop or the bank in a process of its own, which kills itself just before or just after one effect's commit.
import { Service } from '../coordinator-support/service.js';
import { defineBank, defineShop, type Watch } from './shop.js';

const [service = '', url = '', coordinator = '', point, when, fails] = process.argv.slice(2);
const die = (): boolean => process.kill(process.pid, 'SIGKILL');
const watch: Watch = (reached, tx) => {
  if (reached !== point) return;
  if (when === 'before') die();
  // This hears of the commit before Tercet does, so the outcome never leaves.
  void tx.executionPromise.then(die);
};

const doomed = await new Service({ service, url, coordinator, connectTimeoutMs: 30_000 }).start();
if (service === 'bank') defineBank(doomed, watch);
else await defineShop(doomed, watch)({ fails }, { key: 'order' });
