import { DataTypes, type Options, QueryTypes, Sequelize, type Transaction } from 'sequelize';
import { sequelizeDatabase } from 'tercet/sequelize';
import { expect, onTestFinished, test, vi } from 'vitest';
import { rejectionOf } from '../conformance/database-fixture.js';
import { until } from '../support/wait.js';
import { expectOtherLevel, otherLevel } from './isolation.js';
import { type LayerUnderTest, type Rows, SERVERS } from './layer.js';
import { describeLayer } from './service.js';

function make(url: string, max: number, more: Options = {}) {
  const define = { timestamps: false, freezeTableName: true };
  const sequelize = new Sequelize(url, { pool: { max }, logging: false, define, ...more });
  const id = () => ({ type: DataTypes.INTEGER, primaryKey: true });
  const Note = sequelize.define('note', { id: id() });
  const Counter = sequelize.define('counter', { id: id(), n: DataTypes.INTEGER });
  const layer: LayerUnderTest<Transaction> = {
    database: sequelizeDatabase(sequelize),
    run: (transaction, sql) => sequelize.query(sql, { transaction, type: QueryTypes.RAW }),
    ownTransaction: (work) => sequelize.transaction(work),
    savepoint: (transaction, work) => sequelize.transaction({ transaction }, work),
    selectOutside: async (sql) => (await sequelize.query(sql, { type: QueryTypes.RAW }))[0] as Rows,
    connectionsInUse: () => (sequelize.connectionManager as any).pool.using,
    close: () => sequelize.close(),
    async add(transaction, id, by) {
      await Counter.increment('n', { by, where: { id }, transaction });
      return (await Counter.findByPk(id, { transaction }))?.get('n') as number;
    },
    insertNote: (transaction, id) => Note.create({ id }, { transaction }),
    notATransaction: sequelize,
  };
  return { ...layer, sequelize, Note };
}

describeLayer<Transaction, ReturnType<typeof make>>(make, { engines: SERVERS }, (open, fixture, engine) => {
  test('afterCommit hooks run after a commit, and only then', async () => {
    const { transaction, Note } = open();
    const [undone, done] = [vi.fn(), vi.fn()];
    await rejectionOf(transaction(({ tx }) => (tx.afterCommit(undone), Promise.reject(new Error('no')))));
    await transaction(async ({ tx }) => {
      tx.afterCommit(done);
      for (const id of [1, 1]) await Note.findOrCreate({ where: { id }, transaction: tx });
      expect(done).not.toHaveBeenCalled();
    });
    await until(() => done.mock.calls.length === 1, 'the hook');
    expect([undone.mock.calls, await fixture.notes()]).toEqual([[], [1]]);
  });

  test.each(['commit', 'rollback'] as const)('tx.%s() fails the transaction', async (method) => {
    const { transaction, insertNote } = open();
    const outcome = transaction(({ tx }) => insertNote(tx, 1).then(() => void tx[method]()));
    await expect(outcome).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
    expect(await fixture.notes()).toEqual([]);
  });

  test("a statement with bound values keeps Tercet's lock wait", async () => {
    const { transaction, sequelize } = open();
    const sql =
      engine === 'mysql'
        ? 'SELECT @@innodb_lock_wait_timeout AS wait FROM counter WHERE id = $1'
        : "SELECT current_setting('lock_timeout') AS wait FROM counter WHERE id = $1";
    const read = (tx: Transaction) => sequelize.query(sql, { transaction: tx, bind: [1], plain: true });
    expect(String((await transaction(({ tx }) => read(tx), { lockWaitMs: 7_000 }))?.wait)).toMatch(/^7s?$/);
  });

  test("the instance's isolation level holds", async () => {
    const { database, close } = make(fixture.url, 1, { isolationLevel: otherLevel(engine) });
    onTestFinished(close);
    await expectOtherLevel(database, fixture);
  });

  test("sync leaves Tercet's tables alone", async () => {
    await fixture.observer.raw('CREATE TABLE tercet_kept (id INTEGER)');
    const sequelize = new Sequelize(fixture.url, { logging: false });
    onTestFinished(() => sequelize.close());
    sequelize.define('order', {});
    await sequelize.sync({ force: true });
    for (const table of ['orders', 'tercet_kept']) expect(await fixture.observer.schema.hasTable(table)).toBe(true);
  });
});

test('what is not supported is refused', () => {
  expect(() => sequelizeDatabase({} as Sequelize)).toThrow(/takes a Sequelize instance/);
  const onSqlite = new Sequelize({ dialect: 'sqlite', dialectModule: {} });
  expect(() => sequelizeDatabase(onSqlite)).toThrow(/"sqlite" is not supported/);
});
