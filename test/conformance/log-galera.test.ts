import { afterAll, beforeAll, expect, test } from 'vitest';
import { queryOnce } from '../support/servers/connect.js';
import { GALERA_PROGRAMS, type GaleraCluster, startGalera } from '../support/servers/index.js';
import { describeNeeding } from '../support/suites.js';
import { until } from '../support/wait.js';
import { created, failureOf, idOf, made, onceAvailable, openLog, range, unopenedLog, updated } from './log-fixtures.js';
import { chained, createLogOfVersion } from './log-fixtures.js';
import { describeMessageStores } from './log-messages.js';
import { describeLog } from './log.js';

const CLUSTER_START_TIMEOUT_MS = 240_000;

describeNeeding(GALERA_PROGRAMS, 'the log on three Galera nodes', () => {
  let cluster: GaleraCluster;
  beforeAll(async () => void (cluster = await startGalera()), CLUSTER_START_TIMEOUT_MS);
  afterAll(() => cluster.stop());

  describeLog(async () => {
    const { urls } = await cluster.createDatabase();
    return [await openLog(urls[0]), await openLog(urls[1])];
  });

  describeMessageStores(async () => {
    const { urls } = await cluster.createDatabase();
    return [(await openLog(urls[0])).messages, (await openLog(urls[1])).messages];
  });

  test('gives one identity to nodes that race to create it', async () => {
    for (let round = 0; round < 3; round++) {
      const { urls } = await cluster.createDatabase();
      const opened = await Promise.all([...urls, ...urls].map((url) => unopenedLog(url).open()));
      expect(opened).toEqual(opened.map(() => ({ logId: opened[0]?.logId, warnings: [] })));
    }
  });

  test('is switched on one node while another writes, which fails no write and loses none', async () => {
    const { urls } = await cluster.createDatabase();
    await createLogOfVersion(urls[0], 3);
    const [switcher, writer, reader] = [await openLog(urls[0]), await openLog(urls[1]), await openLog(urls[2])];
    await made(writer, created(1));
    let [version, isOver] = [1, false];
    const switching = switcher.switchFormat(1).finally(() => (isOver = true));
    while (!isOver) {
      version += (await made(writer, updated(1, version + 1, { queues: [{ queue: 'q', dueMs: version }] }))).length;
    }
    await switching;
    expect([await writer.checkSwitched(), await reader.read([idOf(1)])]).toMatchObject([true, [{ version }]]);
    expect(await made(writer, updated(1, version + 1, chained(version + 1, 'a')))).toEqual([1]);
    expect(await reader.read([idOf(1)])).toMatchObject([{ deltas: ['a'] }]);
  });

  test('never gives a stale read, however far a node has fallen behind', async () => {
    const { urls } = await cluster.createDatabase();
    const [writer, reader] = [await openLog(urls[0]), await openLog(urls[2])];
    const all = range(500);
    await made(writer, ...all.map((each) => created(each)));
    for (const version of range(10, 2)) {
      await made(writer, ...all.map((each) => updated(each, version)));
      expect(await reader.read([idOf(all.length)])).toMatchObject([{ version }]);
    }
  });

  test('is unavailable on a node outside the quorum, and goes on at the others', async () => {
    const { urls } = await cluster.createDatabase();
    const [inside, outside] = [await openLog(urls[0]), await openLog(urls[2])];
    await made(outside, created(1));
    await queryOnce(urls[2], "SET GLOBAL wsrep_provider_options = 'gmcast.isolate=1'");
    const status = () => queryOnce<{ Value: string }>(urls[2], "SHOW STATUS LIKE 'wsrep_cluster_status'");
    await until(async () => (await status())[0]?.Value !== 'Primary', 'the node to leave the quorum');
    const operations = [outside.now(), outside.read([idOf(1)]), outside.write([updated(1, 2)])];
    for (const error of await Promise.all(operations.map(failureOf))) expect(error.code).toBe('UNAVAILABLE');

    await until(async () => (await onceAvailable(() => made(inside, created(2)))).length, 'a write in the quorum');
    await queryOnce(urls[2], "SET GLOBAL wsrep_provider_options = 'gmcast.isolate=0'");
    expect(await onceAvailable(() => outside.read([idOf(2)]))).toHaveLength(1);
  });
});
