// The ways in which people really reach a database.
import { chmodSync } from 'node:fs';
import pg from 'pg';
import { expect, onTestFinished, test } from 'vitest';
import { type Node, startNode, transportTo } from '../operator/office.js';
import { temporaryDirectory } from '../support/cleanup.js';
import { createDatabase, describeEngines } from '../support/databases.js';
import { freePort, LOOPBACK } from '../support/ports.js';
import { startProxy } from '../support/proxy.js';
import { queryOnce } from '../support/servers/connect.js';
import { startPgBouncer } from '../support/servers/pgbouncer.js';
import { startServer } from '../support/servers/start.js';
import { describeNeeding } from '../support/suites.js';
import { until } from '../support/wait.js';
import { refused, thenCancel, World } from '../support/world.js';

/** With keys, a rerun, and arguments that are large enough for deltas. */
async function expectToWork(node: Node, prefix = 'order'): Promise<void> {
  const bank = await (await World.create()).bank('bank-a', { coordinator: transportTo(node) });
  const note = bank.action('note');
  const pay = (key: string) =>
    bank.tercet.transaction(() => bank.debit(1).then(() => note("é'".repeat(20_000))), {
      ...{ key, retryCancelled: true, wait: 'settled' },
    });
  await thenCancel(bank.tercet, () => bank.debit(1), { key: `${prefix}-0`, wait: 'settled' });
  await Promise.all(Array.from({ length: 20 }, (_, index) => pay(`${prefix}-${index % 10}`)));
  expect(await bank.account()).toEqual({ balance: 90, frozen: 0 });
  const { transactions } = await node.admin.searchTransactions({ key: `${prefix}-3`, limit: 5 });
  expect(transactions).toMatchObject([{ key: `${prefix}-3`, stuck: false }]);
}

describeEngines(
  'the log',
  (engine) => {
    describeNeeding(['pgbouncer'], 'behind PgBouncer', () => {
      test('works, and leaves nothing on the pooled sessions', async () => {
        const { url, process } = await startPgBouncer((await createDatabase(engine)).url, 1);
        onTestFinished(() => process.kill());
        const left = `SELECT name || setting AS name FROM pg_settings WHERE name !~ 'application_name|plpgsql'
          UNION ALL SELECT name FROM pg_prepared_statements`;
        await refused(startNode(url.replace('@', 'x@')), 'INVALID_ARGUMENT', /user and password/);
        const before = await queryOnce(url, left);
        const nodes = await Promise.all([startNode(url), startNode(url)]);
        for (const [index, node] of nodes.entries()) await expectToWork(node, `node-${index}`);
        expect(await queryOnce(url, left)).toEqual(before);

        // The pooler keeps the coordinator's connection when its server stops being the primary.
        await queryOnce(url, 'SET default_transaction_read_only = on');
        await refused(nodes[0].admin.searchTransactions({ limit: 1 }), 'UNAVAILABLE');
      });
    });

    test("ignores the application's type parsers", async () => {
      for (const [type, parser] of [
        [23, BigInt] as const,
        [17, () => Uint8Array.of()] as const,
        [20, BigInt] as const,
      ]) {
        const usual = pg.types.getTypeParser(type) as (text: string) => unknown;
        pg.types.setTypeParser(type, parser);
        onTestFinished(() => pg.types.setTypeParser(type, usual));
      }
      await expectToWork(await startNode((await createDatabase(engine)).url));
    });

    test('is found among several hosts, followed to the next primary, and reached by a socket', async () => {
      const sockets = temporaryDirectory('sockets');
      chmodSync(sockets, 0o777);
      const server = await startServer(engine, { args: [`--unix_socket_directories=${sockets}`] });
      onTestFinished(() => server.stop());
      const { url } = await server.createDatabase();
      const { username, password, pathname } = new URL(url);
      const [readOnly, first, second] = await Promise.all([
        startServer(engine, { args: ['--default_transaction_read_only=on'] }),
        startProxy(server.port),
        startProxy(server.port),
      ]);
      onTestFinished(async () => void (await Promise.all([readOnly.stop(), first.close(), second.close()])));
      await queryOnce(readOnly.url, 'SET default_transaction_read_only = off', `CREATE DATABASE ${pathname.slice(1)}`);
      const hosts = [await freePort(), readOnly.port, first.port, second.port].map((port) => `${LOOPBACK}:${port}`);
      const account = `postgres://${username}:${password}@`;

      const node = await startNode(`${account}${hosts.join()}${pathname}?target_session_attrs=read-write`);
      await expectToWork(node, 'first');
      await first.close();
      await until(
        () =>
          node.admin.searchAudit({ limit: 1 }).then(
            () => node.engine.ready,
            () => false,
          ),
        'the next host',
      );
      await expectToWork(node, 'second');
      await startNode(`${account}:${server.port}${pathname}?host=${sockets}&connect_timeout=9`);
      await refused(startNode(`${account}${pathname}?host=a,b`), 'INVALID_ARGUMENT', /HOST:PORT,HOST:PORT/);
      await expectToWork(await startNode(`${account}${pathname}?host=${sockets}&port=${server.port}`), 'socket');
    });
  },
  ['postgres'],
);

describeEngines(
  'a plain URL, with the default authentication,',
  (engine) => {
    test('works for a new account, and after a restart has made the server forget its login', async () => {
      const server = await startServer(engine);
      onTestFinished(() => server.stop());
      const { url } = await server.createDatabase();
      await queryOnce(url, "CREATE USER fresh IDENTIFIED BY 'secret'", 'GRANT ALL ON * TO fresh');
      const store = Object.assign(new URL(url), { username: 'fresh', password: 'secret' }).href;
      await expect(startNode(`${store}?allowPublicKeyRetrieval=false`)).rejects.toThrow('sslmode=');
      const node = await startNode(store);
      await server.restart();
      await until(
        () =>
          node.admin.searchAudit({ limit: 1 }).then(
            () => node.engine.ready,
            () => false,
          ),
        'a login',
      );
      await expectToWork(node);
    });
  },
  ['mysql'],
);
