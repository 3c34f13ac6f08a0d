// The paying bank of the `neighbours` scenario: on default settings, and with background work on the same pool.
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { gate } from '../../test/support/wait.js';
import { INSERT_ROWS } from '../books.js';
import { built } from '../built.js';
import { type Address, listen, post } from '../http.js';
import { announce, openPool, readSettings } from '../program.js';
import { ACCOUNT_LEGS } from './accounts.js';
import type { Transfer } from './bank.js';

export interface CrowdedSettings {
  readonly coordinator: string;
  readonly databaseUrl: string;
  readonly poolSize: number;
  readonly payee: Address;
}

/** How long a step or a subscriber waits for I/O. It holds its connection meanwhile. */
const IO_MS = 300;
const QUEUED_AT_ONCE = 100;

const { Tercet } = await built('service/index');
const { Bus } = await built('messaging/index');

const { coordinator, databaseUrl, poolSize, payee } = readSettings<CrowdedSettings>();
const db = openPool(databaseUrl, poolSize);
const tercet = new Tercet({ service: 'bank-a', coordinator, db });
const bus = new Bus(tercet);
const firstMessage = gate<Record<string, unknown>>();
let runs = 0;

const debit = tercet.action('debit', ACCOUNT_LEGS.debit);
const report = tercet.saga('report', [{ name: 'render', run: waitForIo }]);
const notify = tercet.action('notify', { try() {}, confirm: () => new Promise(() => runs++), cancel() {} });
bus.subscribe('mail', async (tx) => {
  if (runs === 0) firstMessage.open((await tx('tercet_inbox').first()) as Record<string, unknown>);
  await waitForIo();
});
await tercet.start();
await bus.start();

await announce(
  await listen({
    '/transfer': ({ key, wait, from, to, amount }: Transfer) =>
      tercet.transaction(
        async () => {
          await debit(from, amount);
          await tercet.call((headers) => post(payee, '/credit', [to, amount], headers));
        },
        { key, wait },
      ),
    '/steps': (count: number) => repeat(count, () => report.start({})),
    '/hung': (count: number) => repeat(count, () => tercet.transaction(() => notify(), { wait: 'decided' })),
    '/messages': fillInbox,
    '/runs': () => Promise.resolve(String(runs)),
  }),
);

async function waitForIo(): Promise<void> {
  runs++;
  await sleep(IO_MS);
}

async function repeat(count: number, queue: () => Promise<unknown>): Promise<void> {
  for (let left = count; left > 0; left -= QUEUED_AT_ONCE) {
    await Promise.all(Array.from({ length: Math.min(left, QUEUED_AT_ONCE) }, queue));
  }
}

/** One message is really sent. The rest are copies of its row. */
async function fillInbox(count: number): Promise<void> {
  await db.transaction((tx) => bus.publish(tx, 'mail', {}));
  const row = await firstMessage.promise;
  delete row.seq;
  await bus.stop();
  const copy = () => ({ ...row, claim: null, due_ms: row.ready_ms, digest: randomBytes(16).toString('hex') });
  await db.batchInsert('tercet_inbox', Array.from({ length: count }, copy), INSERT_ROWS);
  await db.raw(databaseUrl.startsWith('mysql:') ? 'ANALYZE TABLE tercet_inbox' : 'ANALYZE tercet_inbox');
  await bus.start();
}
