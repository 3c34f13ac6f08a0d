// Sets up and reads the services' tables, and those of the bus and the log, by SQL alone.
import type { Knex } from 'knex';
import type { Effect, Sent } from './checker.js';

/** Of each kind of leftover. One is enough to fail the run. */
const LEFTOVERS_MAX = 20;

export async function createProducerTables(db: Knex, keys: string[]): Promise<void> {
  await db.schema.createTable('lane', (table) => {
    table.string('name', 20).primary();
    table.integer('commits').notNullable();
  });
  await db.schema.createTable('sent', (table) => {
    table.string('number', 20).primary();
    table.string('message_id', 100).notNullable();
    table.integer('turn');
  });
  await db('lane').insert(keys.map((name) => ({ name, commits: 0 })));
}

export async function createConsumerTables(db: Knex): Promise<void> {
  await db.schema.createTable('effect', (table) => {
    table.increments();
    table.string('number', 20).notNullable();
    table.string('topic', 100).notNullable();
    table.string('lane', 20);
    table.integer('attempt').notNullable();
    table.specificType('at_ms', 'double precision').notNullable();
  });
}

export function readSent(db: Knex): Promise<Sent[]> {
  return db('sent').select<Sent[]>('number', 'message_id as id', 'turn');
}

export function readEffects(db: Knex): Promise<Effect[]> {
  return db('effect').orderBy('id').select<Effect[]>('number', 'topic', 'lane as key', 'attempt', 'at_ms as atMs');
}

export function readHistory(db: Knex): Promise<string[]> {
  return db('tercet_outbox_history').pluck<string[]>('id');
}

export async function readLeftInBus(db: Knex): Promise<string[]> {
  const columns = ['service', 'topic', 'state', 'failures', 'error'];
  return [
    ...(await describe('outbox', db('tercet_outbox').select(columns))),
    ...(await describe('inbox', db('tercet_inbox').whereNot('state', 'done').select(columns))),
  ];
}

export async function readLeftInLog(log: Knex): Promise<string[]> {
  const unsettled = log('tercet_message').whereNotIn('state', ['acknowledged', 'discarded']);
  return [
    ...(await describe('queue', log('tercet_queue').select('service', 'topic'))),
    ...(await describe('message service', unsettled.select('id', 'state'))),
  ];
}

async function describe(place: string, query: Knex.QueryBuilder): Promise<string[]> {
  const rows = (await query.limit(LEFTOVERS_MAX)) as object[];
  return rows.map((row) => `${place}: ${Object.values(row).map(String).join(' ')}`);
}
