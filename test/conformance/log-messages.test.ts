import { describe, expect, onTestFinished, test } from 'vitest';
import { createDatabase, describeEngines, openKnex } from '../support/databases.js';
import { created, createLogOfVersion, idOf, made, openLog, runSql, unopenedLog } from './log-fixtures.js';
import { describeMessageStores } from './log-messages.js';

describe('messages on sqlite::memory:', () => {
  describeMessageStores(async () => {
    const { messages } = await openLog('sqlite::memory:');
    return [messages, messages];
  });
});

describeEngines('messages in the log', (engine) => {
  describeMessageStores(async () => {
    const { url } = await createDatabase(engine);
    return [(await openLog(url)).messages, (await openLog(url)).messages];
  });

  test('a log of version 1 gains their tables, keeps its data, and stays open to the older program', async () => {
    const { url } = await createDatabase(engine);
    await createLogOfVersion(url, 3);
    const old = unopenedLog(url);
    const { logId } = await old.open();
    await made(old, created(1));
    const drops = ['subscription', 'consumer', 'queue', 'message'].map((table) => `DROP TABLE tercet_${table}`);
    await runSql(url, ...drops, 'UPDATE tercet_meta SET schema_version = 1');

    const logs = [unopenedLog(url), unopenedLog(url)] as const;
    expect(await Promise.all(logs.map((log) => log.open()))).toMatchObject([{ logId }, { logId }]);
    await logs[0].messages.queues.subscribe('stock', ['t']);
    expect(await logs[1].messages.queues.subscribers(['t'])).toEqual(new Map([['t', ['stock']]]));
    expect(await logs[1].messages.records.read(['none'])).toEqual([]);
    expect(await logs[1].findUnfinished([idOf(1)])).toEqual([idOf(1)]);
    const db = openKnex(url);
    onTestFinished(() => db.destroy());
    expect(await db('tercet_meta')).toMatchObject([{ schema_version: 3, oldest_program: 1 }]);
  });
});
