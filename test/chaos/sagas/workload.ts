// Transfers as sagas, between two instances of each of two banks and a third of each that keeps killing itself.
import type { Knex } from 'knex';
import { type InstanceSpec, startAll } from '../cluster.js';
import { countOf, using } from '../database.js';
import type { Random } from '../random.js';
import { ACCOUNTS_PER_BANK, openBooks } from '../transfers/books.js';
import { BANKS, TransferLoad } from '../transfers/load.js';
import type { Total, Workload } from '../workload.js';
import type { SagaBankConfig } from './bank.js';
import { check, checkCrashes, type StepEntry, type Terms } from './checker.js';
import { Doom, type Doomed } from './doom.js';

const TIMEOUT_MS = 5_000;
/** About as long as the steps take, so that it often finds one in flight. */
const HASTY_TIMEOUT_MAX_MS = 600;
const APPROVAL_TIMEOUT_MS = 300;

const SHARES = { blocked: 0.12, hasty: 0.08, needsApproval: 0.2, neverApproved: 0.15 };

const written = (form: SagaBankConfig['form']): Workload => ({
  coordinators: 3,
  async start(cluster, options) {
    const bankUrls = [await cluster.createDatabase(openSagaBooks), await cluster.createDatabase(openSagaBooks)];
    const doomed: Doomed[] = [];
    for (const [bank, service] of BANKS.entries()) {
      const config: SagaBankConfig = { otherBank: BANKS[1 - bank]!, approvalTimeoutMs: APPROVAL_TIMEOUT_MS, form };
      const databaseUrls = bankUrls[bank]!;
      const spec = (name: string, proxied: boolean): InstanceSpec => ({
        role: 'bank',
        program: 'sagas/bank',
        name: `${service}/${name}`,
        service,
        databaseUrls,
        proxied,
        config,
      });
      await cluster.add(spec('1', true));
      await cluster.add(spec('2', false));
      const instance = await cluster.connect(spec('doomed', false));
      doomed.push({ instance, url: databaseUrls[instance.node]! });
    }
    await startAll(cluster.instances);

    const doom = new Doom(doomed);
    const load = new TransferLoad<Terms, StepEntry>(cluster, options, {
      bankUrls,
      instances: cluster.instances,
      check,
      draw: () => drawTerms(options.random),
    });
    return {
      get completed() {
        return load.completed;
      },
      errors: load.errors,
      wantsMore: () => doom.wantsMore(),
      stop: async () => void (await Promise.all([doom.stop(), load.stop()])),
      async audit(waitUntil) {
        const { totals, violations } = await load.audit(waitUntil);
        return {
          totals: [...totals, await countCompensations(bankUrls), totalOf('Deaths at a crash point', [...doom.hits])],
          violations: [...violations, ...checkCrashes(doom.hits)],
        };
      },
    };
  },
});

export const sagas = written('list');
export const workflows = written('code');

async function openSagaBooks(db: Knex): Promise<void> {
  await openBooks(db);
  await db.schema.alterTable('entry', (table) => {
    table.string('step', 20);
    table.string('phase', 20);
    table.specificType('stamp', 'double precision');
    table.integer('pid');
  });
}

function drawTerms(random: Random): { extra: Terms; refused: boolean } {
  const extra: Terms = {
    fee: random.between(1, 10),
    agent: random.between(0, ACCOUNTS_PER_BANK),
    timeoutMs: random.chance(SHARES.hasty) ? random.between(1, HASTY_TIMEOUT_MAX_MS) : TIMEOUT_MS,
    blocked: random.chance(SHARES.blocked),
  };
  if (random.chance(SHARES.needsApproval)) {
    extra.approveAfterMs = random.chance(SHARES.neverApproved) ? null : random.between(0, 2 * APPROVAL_TIMEOUT_MS);
  }
  return { extra, refused: extra.blocked || extra.approveAfterMs === null };
}

async function countCompensations(bankUrls: string[][]): Promise<Total> {
  const parts: Total['parts'] = [];
  for (const step of ['debit', 'fee', 'credit']) {
    const count = (db: Knex): Promise<number> => countOf(db('entry').where({ step, phase: 'compensate' }));
    const [first = 0, second = 0] = await Promise.all(bankUrls.map((urls) => using(urls[0]!, count)));
    parts.push([step, first + second]);
  }
  return totalOf('Steps compensated', parts);
}

function totalOf(name: string, parts: Total['parts']): Total {
  return { name, count: parts.reduce((sum, [, count]) => sum + count, 0), parts };
}
