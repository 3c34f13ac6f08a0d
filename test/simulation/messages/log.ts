import type { MessageStores } from '../../../packages/coordinator/store/messages/port.js';
import { migrationSql } from '../../../packages/coordinator/store/migrations.js';
import type { Log } from '../../../packages/coordinator/store/port.js';
import { SqlMessageRecords } from '../../../packages/coordinator/store/messages/sql-records.js';
import { IncidentTables } from '../../../packages/coordinator/store/incident-tables.js';
import { SqlLetters } from '../../../packages/coordinator/store/messages/sql-letters.js';
import { SqlQueues } from '../../../packages/coordinator/store/messages/sql-queues.js';
import { sqliteDriver } from '../../../packages/coordinator/store/sqlite.js';
import type { Statements, WithStatements } from '../../../packages/coordinator/store/statements.js';
import { messageOf } from '../../../packages/kit/errors.js';
import type { MessageState } from '../../../packages/model/message/record.js';
import { RECEIPT_TOPIC_PREFIX } from '../../../packages/model/message/receipt.js';
import type { SqlResult } from '../../../packages/service/database/port.js';
import { MemoryLog } from '../../support/memory-log.js';
import { type Ask, LogNetwork, unavailable } from '../log-network.js';
import { EPOCH_MS, Process } from '../scheduler.js';
import type { World } from '../world.js';
import type { LogWrite } from './coverage.js';
import { MemoryDatabase } from './sqlite.js';

const SCHEMA = `${migrationSql('sqlite', 0)}
  CREATE TRIGGER stored AFTER INSERT ON tercet_message BEGIN SELECT changed(NEW.id, NEW.state); END;
  CREATE TRIGGER moved AFTER UPDATE ON tercet_message WHEN NEW.state <> OLD.state
    BEGIN SELECT changed(NEW.id, NEW.state); END`;

const WRITES: readonly (readonly [RegExp, LogWrite])[] = [
  [/^INSERT INTO tercet_queue\b/, 'enqueue'],
  [/^DELETE FROM tercet_queue\b/, 'dequeue'],
  [/^(INSERT INTO|UPDATE) tercet_consumer\b/, 'queue lease'],
  [/^INSERT INTO tercet_message\b/, 'prepare'],
  [/^UPDATE tercet_message\b/, 'message state'],
  [/^DELETE FROM tercet_message\b/, 'message purge'],
];

const { dialect } = sqliteDriver(':memory:');

/** The log's queues and message records, in the product's own SQL. Each statement is a round trip that commits by itself. */
export class MessageLog {
  readonly sqlite: MemoryDatabase;
  readonly #network: LogNetwork;

  constructor(
    private readonly world: World,
    private readonly entered: (id: string, state: MessageState) => void,
  ) {
    this.sqlite = MemoryDatabase.borrow(SCHEMA, world.scheduler);
    this.#network = new LogNetwork(world);
  }

  clientFor(process: Process): Log & { readonly messages: MessageStores } {
    const { scheduler, chance } = this.world;
    const ask = this.#network.connect(process);
    const statements: Statements = {
      dialect,
      query: async <Row>(sql: string) => (await ask(() => Promise.resolve(this.#run(sql)))).rows as Row[],
      execute: (sql) => this.#write(process, ask, sql, false),
      attempt: (sql) => this.#write(process, ask, sql, true),
    };
    const withStatements: WithStatements = (_pool, work) => work(statements);
    // These runs have no transactions, but it is by their scan that a coordinator reads the clock and notices an outage.
    const log = new MemoryLog(new Process('log', scheduler, EPOCH_MS, 0));
    const findDue = log.findDue.bind(log);
    return Object.assign(log, {
      findDue: (...args: Parameters<Log['findDue']>) => ask(() => findDue(...args)),
      messages: {
        queues: new SqlQueues(withStatements, (bytes) => chance.hex(bytes)),
        records: new SqlMessageRecords(withStatements),
        letters: new SqlLetters(new IncidentTables(withStatements)),
      },
    });
  }

  /** Names an entry or a record that awaits something, if there is one. */
  unfinished(): string | undefined {
    const [row] = this.sqlite.run(
      `SELECT 'the queue of ' || service || ' is not empty' AS what FROM tercet_queue UNION ALL
      SELECT 'the log holds ' || id || ' as ' || state FROM tercet_message WHERE state NOT IN ('acknowledged', 'discarded')`,
    ).rows;
    return row?.what as string | undefined;
  }

  #write(process: Process, ask: Ask, sql: string, mayLoseRace: boolean): Promise<number> {
    const { world } = this;
    const { name } = process;
    const kind = WRITES.find(([pattern]) => pattern.test(sql))?.[1];
    if (kind) world.reach(`before log write: ${kind}`, process);
    return ask(() => {
      if (world.strikes('message write unknown, not made', name)) return Promise.reject(unavailable());
      if (mayLoseRace && world.strikes('message write lost a race', name)) return Promise.resolve(0);
      const { affected } = this.#run(sql);
      world.trace?.(name, `writes to the log: ${kind ?? 'subscription'}, ${affected} rows`);
      for (const [id, state] of this.sqlite.changes.splice(0)) this.entered(id as string, state as MessageState);
      if (kind === 'enqueue') this.#loseReceipts(name);
      if (kind) world.reach(`after log write: ${kind}`, process);
      if (world.strikes('message write unknown, made', name)) return Promise.reject(unavailable());
      return Promise.resolve(affected);
    });
  }

  /** As a broker might. */
  #loseReceipts(who: string): void {
    const receipts = `FROM tercet_queue WHERE topic LIKE '${RECEIPT_TOPIC_PREFIX}%'`;
    if (this.#run(`SELECT 1 ${receipts}`).rows.length > 0 && this.world.strikes('receipt lost', who))
      this.#run(`DELETE ${receipts}`);
  }

  #run(sql: string): SqlResult {
    try {
      return this.sqlite.run(sql);
    } catch (error) {
      this.world.violate('no failure without a cause', `${messageOf(error)}, in: ${sql}`);
      return { rows: [], affected: 0 };
    }
  }
}
