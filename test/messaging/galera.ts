import type { Connection } from 'mysql2';
import { expect, test } from 'vitest';
import { classifyFailure } from '../../packages/sql/failures.js';
import type { GaleraCluster } from '../support/servers/index.js';
import { until } from '../support/wait.js';
import { byKey, interleaved, type Node, prepareDatabase, Rig } from './bus-rig.js';

/** A bus on each node of a cluster that another suite has started. */
export function testBusesOnGalera(cluster: () => GaleraCluster): void {
  test('publishers of a key conflict across nodes, and its messages are handled once and in order', async () => {
    const { urls } = await cluster().createDatabase();
    const afterCreate = (connection: Connection, done: () => void) => connection.query('SET wsrep_sync_wait = 1', done);
    const rig = new Rig('mariadb', { knex: { pool: { afterCreate } }, on: { paid: true } });
    await prepareDatabase(rig.open(urls[0]));
    const nodes: Node[] = [];
    for (const url of urls) nodes.push(await rig.node('shop', { url }));
    const [first, second] = nodes as [Node, Node];

    const overtaken = first.db.transaction(async (tx) => {
      await first.bus.publish(tx, 'paid', 'overtaken', { key: 'k' });
      await second.publish('paid', 'winner', { key: 'k' });
    });
    expect(classifyFailure(await overtaken.catch((error: unknown) => error))).toBe('deadlock');
    await first.expectEffects('winner');

    const messages = interleaved(4, 9);
    for (const [n, { key, body }] of messages.entries()) await nodes[n % 3]!.publish('paid', body, { key });
    await until(async () => (await first.effects()).length > messages.length, 'every effect');
    expect(byKey((await first.effects()).slice(1))).toEqual(byKey(messages.map(({ body }) => body)));
  });
}
