// The runbook's upgrade, from a real build of each release that has the log's first format, while that release's services move money.
import { randomUUID } from 'node:crypto';
import type { Knex } from 'knex';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { times } from '../coordinator-support/scripted.js';
import { run } from '../operations/commands.js';
import { SILENT } from '../security/secured.js';
import { createDatabase, describeEngines, type Engine, openKnex } from '../support/databases.js';
import { freePort, LOOPBACK } from '../support/ports.js';
import { spawnNode, TERCET_COMMAND, type TestProcess } from '../support/process.js';
import { buildRelease, type Release } from '../support/release.js';
import { until } from '../support/wait.js';

const SLOW_MS = 300_000;
/** Makes a transaction too large to stay in its row. */
const MEMO = 'x'.repeat(1_000);

/** One address, at which a coordinator of either release runs. */
class Node {
  process!: TestProcess;

  constructor(
    readonly store: string,
    readonly address: string,
  ) {}

  spawn(command: string | URL): TestProcess {
    const child = spawnNode(command, ['serve', '--store', this.store, '--listen', this.address, '--admin', 'off']);
    onTestFinished(() => child.kill());
    return (this.process = child);
  }

  async start(command: string | URL): Promise<this> {
    await this.spawn(command).waitForLine('"msg":"listening"');
    return this;
  }

  async replaceWith(command: string | URL): Promise<void> {
    this.process.signal('SIGTERM');
    await this.process.waitForExit();
    await this.start(command);
  }
}

async function openBank(release: Release, service: string, coordinator: string[]) {
  const db = openKnex('sqlite::memory:');
  await db.raw('CREATE TABLE effect (transfer TEXT, what TEXT)');
  const tercet = new release.library.Tercet({ service, db, coordinator, logger: SILENT });
  onTestFinished(() => tercet.stop().then(() => db.destroy()));
  const note = (what: string) => async (tx: Knex.Transaction, transfer: string, memo?: unknown) => {
    if (typeof memo === 'string') expect(['', MEMO]).toContain(memo);
    await tx('effect').insert({ transfer, what });
    return MEMO;
  };
  const move = tercet.action<[string, string], string>('move', {
    try: note('try'),
    confirm: note('confirm'),
    cancel: note('cancel'),
  });
  const steps = times(4, (step) => ({ name: `step${step}`, run: note(`step${step}`), compensate: note('undo') }));
  const saga = tercet.saga<string, Record<string, string>>('pay', steps);
  await tercet.start();
  const effects = () => db('effect').orderBy('rowid').select<{ transfer: string; what: string }[]>();
  return { tercet, move, saga, effects };
}

async function upgradeFrom(release: Release, engine: Engine): Promise<void> {
  const { url: store } = await createDatabase(engine);
  const log = openKnex(store);
  onTestFinished(() => log.destroy());
  const newNode = async () => new Node(store, `${LOOPBACK}:${await freePort()}`).start(release.command);
  const [first, second] = [await newNode(), await newNode()];
  const a = await openBank(release, 'bank-a', [first.address, second.address]);
  const b = await openBank(release, 'bank-b', [second.address, first.address]);

  const both = (id: string, memo: string) =>
    a.move(id, memo).then(() => a.tercet.call((headers) => b.tercet.join(headers, () => b.move(id, memo))));
  const refusal = new Error('no funds');
  const kinds: [(id: string) => Promise<unknown>, string][] = [
    [(id) => a.tercet.transaction(() => both(id, '')), 'try confirm try confirm'],
    [(id) => a.tercet.transaction(() => both(id, MEMO), { key: id }), 'try confirm try confirm'],
    [(id) => a.saga(id), 'step0 step1 step2 step3'],
    [
      (id) =>
        expect(a.tercet.transaction(() => both(id, MEMO).then(() => Promise.reject(refusal)))).rejects.toBe(refusal),
      'try cancel try cancel',
    ],
  ];
  const expected: Record<string, string> = { held: 'try confirm try confirm' };
  const failures: unknown[] = [];
  const ended = kinds.map(() => 0);
  let isLoaded = true;
  onTestFinished(() => void (isLoaded = false));
  const callers = [...kinds.entries(), ...kinds.entries()].map(async ([index, [call, effects]]) => {
    while (isLoaded) {
      const id = randomUUID();
      expected[id] = effects;
      await call(id).catch((error: unknown) => failures.push(error));
      ended[index]!++;
    }
  });
  async function goesOn(): Promise<void> {
    const before = [...ended];
    await until(() => ended.every((count, index) => count > before[index]! + 10), 'more of each kind');
    expect(failures).toEqual([]);
  }
  const switchLog = () => run(['migrate', '--switch', '--store', store]);
  const schemaCheck = async () =>
    (await run(['doctor', '--json', '--store', store])).json<any>().checks.find(({ name }: any) => name === 'schema');

  await a.tercet.prepare(() => both('held', MEMO), { key: 'held', holdMs: 2 * SLOW_MS });
  await goesOn();
  await first.replaceWith(TERCET_COMMAND);
  await goesOn();
  expect(await run(['migrate', '--store', store])).toMatchObject({ code: 0 });
  expect(await switchLog()).toMatchObject({ code: 3, stderr: expect.stringContaining('older coordinator') });
  await second.replaceWith(TERCET_COMMAND);
  await goesOn();
  await first.replaceWith(release.command);
  await second.replaceWith(release.command);
  await goesOn();
  await first.replaceWith(TERCET_COMMAND);
  await second.replaceWith(TERCET_COMMAND);

  const forgotten = await newNode();
  expect(await switchLog()).toMatchObject({ code: 3, stderr: expect.stringContaining('is running') });
  // On SQLite, one that is frozen inside a write would keep the whole file locked.
  await until(async () => {
    forgotten.process.pause();
    const isFree = await log('tercet_meta')
      .update({ id: 1 })
      .then(Boolean, () => false);
    if (!isFree) forgotten.process.resume();
    return isFree;
  }, 'a freeze between writes');
  expect(await schemaCheck()).toMatchObject({ status: 'warning', message: expect.stringContaining('--switch') });
  expect(await switchLog()).toMatchObject({ code: 0, stdout: expect.stringContaining('version 6') });
  expect(await schemaCheck()).toMatchObject({ status: 'ok' });
  await until(() => log('tercet_delta').first('version'), 'a delta');

  forgotten.process.resume();
  await forgotten.process.waitForLine(/recover overdue transactions.*"failures":2.*column/i);
  await expect(openBank(release, 'bank-c', [forgotten.address])).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  await forgotten.process.kill();
  expect((await forgotten.spawn(release.command).waitForExit()).code).not.toBe(0);
  expect(forgotten.process.output).toContain('A newer release of Tercet has upgraded this log');

  await a.tercet.confirm({ key: 'held' });
  await goesOn();
  isLoaded = false;
  await Promise.all(callers);
  const unfinished = () => log('tercet_transaction').whereNotIn('status', ['confirmed', 'cancelled']);
  await until(async () => (await unfinished()).length === 0, 'all to finish');
  const effects: Record<string, string> = {};
  for (const { transfer, what } of [...(await a.effects()), ...(await b.effects())])
    effects[transfer] = effects[transfer] ? `${effects[transfer]} ${what}` : what;
  expect([failures, effects, await log('tercet_delta')]).toEqual([[], expected, []]);
}

describe.each<{ commit: string; engines?: Engine[] }>([
  { commit: '27cf011' },
  // It sends the log the same statements.
  { commit: '1bc314b', engines: ['sqlite'] },
])('the release $commit', ({ commit, engines }) => {
  let release: Release;
  beforeAll(async () => void (release = await buildRelease(commit)), SLOW_MS);

  describeEngines(
    'under load',
    (engine) => {
      test('is upgraded with no outage, and can be rolled back until the switch', { timeout: SLOW_MS }, () =>
        upgradeFrom(release, engine),
      );
    },
    engines,
  );

  describeEngines(
    'and a new log',
    (engine) => {
      test('refuses to start', { timeout: SLOW_MS }, async () => {
        const { url: store } = await createDatabase(engine);
        const node = await new Node(store, `${LOOPBACK}:${await freePort()}`).start(TERCET_COMMAND);
        await node.process.kill();
        expect((await node.spawn(release.command).waitForExit()).code).not.toBe(0);
        expect(node.process.output).toContain('Upgrade the tercet package');
      });
    },
    engines,
  );
});
