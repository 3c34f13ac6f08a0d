// A Nest application around a bank's accounts, on a real database and a real port. It ends with its test.
import { Inject, type INestApplication, Injectable, Module, type ModuleMetadata } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import type { Knex } from 'knex';
import { Tcc, Tercet } from 'tercet';
import type { TercetModuleOptions } from 'tercet/nestjs';
import { onTestFinished } from 'vitest';
import { createDatabase } from '../support/databases.js';
import { World } from '../support/world.js';
import { resetBank } from '../support/world-bank.js';

export const PLATFORMS = ['express', 'fastify'] as const;
export type Platform = (typeof PLATFORMS)[number];

@Injectable()
export class Accounts {
  constructor(@Inject(Tercet) private readonly tercet: Tercet) {}

  @Tcc({ confirm: 'settle', cancel: 'release' })
  async debit(cents: number): Promise<void> {
    const found = await this.#row.where('balance', '>=', cents).increment({ balance: -cents, frozen: cents });
    if (!found) throw new Error('insufficient funds');
  }

  async settle(cents: number): Promise<void> {
    await this.#row.increment({ frozen: -cents });
  }

  async release(cents: number): Promise<void> {
    await this.#row.increment({ balance: cents, frozen: -cents });
  }

  get #row(): Knex.QueryBuilder {
    return this.tercet.tx('account').where({ id: 'A' });
  }
}

export interface Surroundings {
  world: World;
  db: Knex;
  options: TercetModuleOptions;
  /** Read through a pool of its own. */
  account: () => Promise<unknown>;
}

export async function surroundings(): Promise<Surroundings> {
  const world = await World.create();
  const { url } = await createDatabase('sqlite');
  const [db, reader] = [world.open(url), world.open(url)];
  await resetBank(reader);
  const logger = { info() {}, warn() {}, error() {} };
  const patient = { shortWaitMs: 25_000, drainMs: 25_000, lockWaitMs: 25_000, connectionWaitMs: 25_000 };
  const options = { service: 'bank', coordinator: world.coordinator, db, logger, ...patient };
  return { world, db, options, account: () => reader('account').where({ id: 'A' }).first('balance', 'frozen') };
}

/** Not yet initialised. */
export async function create(
  metadata: ModuleMetadata,
  platform: Platform = 'express',
  forceCloseConnections = true,
): Promise<INestApplication> {
  @Module(metadata)
  class AppModule {}
  const adapter =
    platform === 'express'
      ? new ExpressAdapter()
      : new FastifyAdapter(forceCloseConnections ? { forceCloseConnections } : {});
  const options = { logger: false as const, abortOnError: false, forceCloseConnections };
  const app = await NestFactory.create(AppModule, adapter, options);
  onTestFinished(() => app.close());
  return app;
}

export async function start(metadata: ModuleMetadata): Promise<INestApplication> {
  return (await create(metadata)).init();
}

export async function listen(app: INestApplication): Promise<string> {
  await app.listen(0, '127.0.0.1');
  return app.getUrl();
}
