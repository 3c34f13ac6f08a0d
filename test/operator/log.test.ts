import { expect, onTestFinished, test } from 'vitest';
import { dialectOf, migrationSql, schemaVersionAt } from '../../packages/coordinator/store/index.js';
import type { ListFilter } from '../../packages/coordinator/store/port.js';
import type { TransactionSearch } from '../../packages/admin-api/contract.js';
import { transactionIdPrefix } from '../../packages/model/ids.js';
import { created, createLogOfVersion, idOf, made, openLog, range, runSql } from '../conformance/log-fixtures.js';
import { createDatabase, describeEngines, openKnex } from '../support/databases.js';
import { until } from '../support/wait.js';
import { refused } from '../support/world.js';
import { startNode } from './office.js';

const DAY_MS = 86_400_000;

test('a listing goes on where one search would stop', async () => {
  const log = await openLog((await createDatabase('sqlite')).url);
  // Each status has too many to be read whole, and the confirming hide the confirmed and the stuck one.
  const rowOf = (ordinal: number) =>
    created(ordinal, { status: ordinal <= 20_000 ? 'confirmed' : 'confirming', stuck: ordinal === 20_001 });
  for (let first = 1; first <= 41_000; first += 1_000) await log.write(range(1_000, first).map(rowOf));
  const list = async (filter: Partial<ListFilter>) =>
    (await log.list({ limit: 2, ...filter })).map(({ transactionId }) => parseInt(transactionId, 16));

  expect(await list({ status: 'confirmed' })).toEqual([20_000, 19_999]);
  expect(await list({ stuckOnly: true })).toEqual([20_001]);
  expect(await list({ stuckOnly: true, status: 'confirmed' })).toEqual([]);
});

describeEngines('the log, for operators,', (engine) => {
  test('is migrated from version 2 by racing coordinators, unless they may not', async () => {
    const { url } = await createDatabase(engine);
    await createLogOfVersion(url, 3);
    await made(await openLog(url), created(1, { dueMs: Number.MAX_SAFE_INTEGER }));
    const drops = ['audit', 'pause', 'presence'].map((table) => `DROP TABLE tercet_${table}`);
    await runSql(url, ...drops, 'UPDATE tercet_meta SET schema_version = 2');
    await refused(startNode(url, {}, { createSchema: false }), 'CONFLICT', /tercet migrate/);
    expect(await schemaVersionAt(url)).toBe(2);

    const [a, b] = await Promise.all([startNode(url), startNode(url), startNode(url)]);
    await a.admin.pauseService({ service: 'shop' }, 'on-call');
    expect((await b.admin.listServices()).services).toMatchObject([{ service: 'shop', paused: { actor: 'on-call' } }]);
    expect((await b.admin.searchTransactions({ limit: 9 })).transactions).toMatchObject([{ transactionId: idOf(1) }]);
    const db = openKnex(url);
    onTestFinished(() => db.destroy());
    expect(await db('tercet_meta')).toMatchObject([{ schema_version: 3, oldest_program: 1 }]);
  });

  test('can be made by the printed script, with an identity of its own', async () => {
    const script = migrationSql(dialectOf((await createDatabase(engine)).url), 0).split(';\n');
    const makeLog = async () => {
      const { url } = await createDatabase(engine);
      expect(await schemaVersionAt(url)).toBe(0);
      await runSql(url, ...script.filter(Boolean));
      return (await startNode(url, {}, { createSchema: false })).admin.diagnose();
    };
    const [first, second] = [await makeLog(), await makeLog()];
    expect(first).toMatchObject({ schema: { version: 6, latest: 6 }, logId: expect.stringMatching(/^[0-9a-f]{16}$/) });
    expect(second.logId).not.toBe(first.logId);
  });

  test('is searched in bounded pages that miss nothing', async () => {
    const { url } = await createDatabase(engine);
    const log = await openLog(url);
    const startMs = Date.now() - DAY_MS;
    const rows = range(21_000, 0).map((index) => {
      const rare = index % 10_400 === 7;
      const createdMs = startMs + index * 100;
      const id = transactionIdPrefix(createdMs) + '0'.repeat(24);
      const status = rare ? 'confirming' : index % 5_000 === 1 ? 'cancelled' : 'confirmed';
      const key = ['order', 'order', 'order\0', 'order-1'][index];
      const origin = { kind: rare ? 'saga' : 'tcc', service: index === 1 ? 'shop ' : 'shop', key, createdMs };
      return { id, version: 1, state: '{}', status, stuck: rare, dueMs: Number.MAX_SAFE_INTEGER, origin } as const;
    });
    for (let start = 0; start < rows.length; start += 1_000) await log.write(rows.slice(start, start + 1_000));
    const { admin } = await startNode(url);
    const find = async (filter: Partial<TransactionSearch>) => {
      const pages: number[][] = [];
      let cursor: string | undefined;
      do {
        const page = await admin.searchTransactions({ limit: 2, ...filter, cursor });
        pages.push(page.transactions.map(({ createdMs }) => (createdMs - startMs) / 100));
        cursor = page.nextCursor;
      } while (cursor);
      return pages;
    };

    expect(await find({ key: 'order' })).toEqual([[1, 0]]);
    expect(await find({ key: 'order', service: 'shop' })).toEqual([[0]]);
    expect(await find({ transactionId: rows[7]!.id, status: 'confirmed' })).toEqual([[]]);
    expect(await find({ stuck: true })).toEqual([[20_807, 10_407], [7]]);
    expect(await find({ status: 'cancelled', limit: 9 })).toEqual([[20_001, 15_001, 10_001, 5_001, 1]]);
    expect(await find({ kind: 'saga' })).toEqual([[20_807, 10_407], [7]]);
    const spaced = { service: 'shop ', limit: 2 };
    const { transactions, nextCursor: cursor } = await log.operator.searches.search(spaced);
    expect([transactions, await log.operator.searches.search({ ...spaced, cursor })]).toMatchObject([
      [],
      { transactions: [{ transactionId: rows[1]!.id }] },
    ]);
    expect(await find({ fromMs: startMs + 500, toMs: startMs + 900, status: 'confirmed' })).toEqual([[8, 6], [5]]);
    expect((await find({ limit: 1_000 })).flat()).toEqual(range(21_000, 0).reverse());
    await refused(admin.searchTransactions({ limit: 2, cursor: 'next' }), 'INVALID_ARGUMENT', /cursor/);
    const tally = await log.operator.searches.tally('confirmed');
    expect(tally).toEqual({ count: 10_000, stuck: 0, oldestId: rows[0]!.id });
  });

  test('keeps the audit log long after transactions, and forgets coordinators that died', async () => {
    const { url } = await createDatabase(engine);
    const { audit, services } = (await openLog(url)).operator;
    for (const days of [500, 300]) {
      const atMs = Date.now() - days * DAY_MS;
      const auditId = transactionIdPrefix(atMs) + '0'.repeat(24);
      await audit.add({ auditId, atMs, actor: 'on-call', action: 'pauseService', target: `${days}`, outcome: '' });
    }
    const offer = { service: 'shop', actions: [], steps: [], instances: [{ instanceId: 'i', connectedMs: 0 }] };
    await services.announce('o'.repeat(22), { ...offer, coordinatorId: 'c'.repeat(16) }, Date.now() - DAY_MS);
    expect((await (await startNode(url)).admin.listServices()).services).toEqual([]);

    const { admin } = await startNode(url, { retentionMs: 50 });
    await until(async () => (await services.announcements(0, 9)).length === 0, 'the announcement to be purged');
    await until(async () => (await audit.search({ limit: 9 })).length < 2, 'the old entry to be purged');
    expect((await admin.searchAudit({ limit: 9 })).entries).toMatchObject([{ target: '300' }]);
  });
});
