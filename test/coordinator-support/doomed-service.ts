// The service "shop" in a process of its own, which runs one transaction up to the point where it is to die.
import { Service } from './service.js';

const [point, url = '', coordinator = '', timeoutMs] = process.argv.slice(2);
const shop = await new Service({ service: 'shop', url, coordinator }).start();

function waitToBeKilled(): Promise<never> {
  console.log(`ready to be killed in ${shop.tercet.transactionId}`);
  return new Promise(() => {});
}

if (point === 'inConfirm') shop.before.confirm = waitToBeKilled;
await shop.tercet.transaction(
  async () => {
    await shop.reserve('first');
    // In the same turn as the commit's reply, so that nothing more can reach the coordinator.
    if (point === 'atTryCommit') process.kill(process.pid, 'SIGKILL');
    await shop.reserve('second');
    if (point === 'afterTries') await waitToBeKilled();
  },
  { key: 'doomed', timeoutMs: Number(timeoutMs) },
);
