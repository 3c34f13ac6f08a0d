// A coordinator and services in this process, on real databases. All of it ends with the test that made it.
import type { Knex } from 'knex';
import { type Ref, type Status, Tercet, TercetError, type TercetOptions } from 'tercet';
import { Coordinator, type CoordinatorOptions } from 'tercet/coordinator';
import { expect, onTestFinished } from 'vitest';
import type { Request, ReplyTo } from '../../packages/model/rpc/index.js';
import type { Transport } from '../../packages/model/rpc/transport.js';
import { createDatabase, type Engine, openKnex } from './databases.js';
import { until } from './wait.js';
import { Bank, resetBank } from './world-bank.js';
import { Wire } from './world-wire.js';

export { type Bank, InsufficientFunds } from './world-bank.js';

export const UNTOUCHED = { balance: 100, frozen: 0 };

/** Long enough for a try to get going on a busy machine, and short enough to wait out. */
export const SHORT_TIMEOUT_MS = 1_500;

const SILENT = { info() {}, warn() {}, error() {} };
/** A test of one of these bounds sets its own. The others must not meet them on a busy machine. */
const PATIENT = { shortWaitMs: 25_000, connectionWaitMs: 25_000, lockWaitMs: 25_000, drainMs: 200 };
const BRISK = { retryBaseMs: 5, retryCapMs: 50, stuckRetryMs: 100, recoveryIntervalMs: 50, drainMs: 200 };

export type ServiceOptions = Partial<TercetOptions>;

export interface BankOptions extends ServiceOptions {
  /** Makes it another instance on that database. */
  url?: string;
  poolMax?: number;
  coordinator?: Transport;
}

/** Making a database costs more than most tests, so each file reuses its own. */
const spare = new Map<string, string[]>();

export class World {
  readonly #cleanups: (() => unknown)[] = [];
  coordinator!: Coordinator;
  #store = '';

  private constructor(
    readonly engine: Engine,
    readonly defaults: ServiceOptions,
  ) {
    onTestFinished(async () => {
      for (const cleanup of this.#cleanups.reverse()) await cleanup();
    });
  }

  static async create(engine: Engine = 'sqlite', settings: CoordinatorOptions = {}, defaults: ServiceOptions = {}) {
    const world = new World(engine, defaults);
    world.#store = await world.#borrow('log');
    world.coordinator = await world.addCoordinator(settings);
    return world;
  }

  /** Another coordinator on the same log. */
  async addCoordinator(settings: CoordinatorOptions = {}): Promise<Coordinator> {
    const coordinator = new Coordinator({ store: this.#store, logger: SILENT, ...BRISK, ...settings });
    this.#cleanups.push(() => coordinator.stop());
    await coordinator.start();
    return coordinator;
  }

  /** Not yet started. */
  instance(service: string, options: ServiceOptions = {}): Tercet {
    const { coordinator, defaults } = this;
    const tercet = new Tercet({ service, coordinator, logger: SILENT, ...PATIENT, ...defaults, ...options });
    this.#cleanups.push(() => tercet.stop());
    return tercet;
  }

  async service(name: string, options: ServiceOptions = {}): Promise<Tercet> {
    const tercet = this.instance(name, options);
    await tercet.start();
    return tercet;
  }

  async bank(name = 'bank-a', { url: shared, poolMax, ...options }: BankOptions = {}): Promise<Bank> {
    const url = shared ?? (await this.#borrow('bank'));
    const reader = this.open(url);
    if (!shared) await resetBank(reader);
    const db = this.open(url, poolMax);
    const wire = new Wire(options.coordinator ?? this.coordinator);
    const bank = new Bank(this.instance(name, { ...options, db, coordinator: wire }), wire, url, db, reader);
    await bank.tercet.start();
    return bank;
  }

  open(url: string, poolMax?: number): Knex {
    const db = openKnex(url, poolMax ? { pool: { min: 0, max: poolMax } } : {});
    this.#cleanups.push(() => db.destroy());
    return db;
  }

  /** What `tercet tx show` would say, read through a coordinator that need not have seen the transaction. */
  show(transactionId: string, through = this.coordinator) {
    return ask(through, { op: 'show', transactionId });
  }

  async #borrow(use: 'log' | 'bank'): Promise<string> {
    // Files may share this module, and a log keeps its keys and queues.
    const kind = [expect.getState().testPath, use, this.engine].join();
    const urls = spare.get(kind) ?? [];
    spare.set(kind, urls);
    const url = urls.pop() ?? (await createDatabase(this.engine)).url;
    this.#cleanups.push(() => urls.push(url));
    return url;
  }
}

function ask<R extends Request>(coordinator: Coordinator, request: R): Promise<ReplyTo<R>> {
  return new Promise((resolve, reject) => {
    const channel = coordinator.connect({
      closed: reject,
      frame({ answers: [answer] }) {
        if (!answer) return;
        channel.close();
        if ('error' in answer) reject(answer.error);
        else resolve(answer.reply as ReplyTo<R>);
      },
    });
    const hello = { service: 'operator', actions: [], capacity: 0 };
    channel.send({ hello, requests: [{ id: 1, request }], outcomes: [] });
  });
}

/** One request from one service to another, with no socket between. */
export function remote<T>(from: Tercet, to: Tercet, handler: () => T | Promise<T>): Promise<T> {
  return from.call((headers) => to.join(headers, handler));
}

/** Runs `fn` in a transaction that is then cancelled, and gives that transaction's id. */
export async function thenCancel(
  tercet: Tercet,
  fn: () => unknown,
  options?: Parameters<Tercet['transaction']>[1],
): Promise<string> {
  const changedMind = new Error('changed my mind');
  let id = '';
  const run = tercet.transaction(async () => {
    id = tercet.transactionId!;
    await fn();
    throw changedMind;
  }, options);
  await expect(run).rejects.toBe(changedMind);
  return id;
}

export function reaches(tercet: Tercet, ref: Ref, status: Status): Promise<unknown> {
  return until(async () => (await tercet.status(ref))?.status === status, `the transaction to be ${status}`);
}

/** What a promise rejects with, or its value. It can be awaited later with no unhandled rejection meanwhile. */
export function outcomeOf(promise: Promise<unknown>): Promise<unknown> {
  return promise.catch((error: unknown) => error);
}

/** Checks that the work fails with this code and message, and gives the error. */
export async function refused(
  work: Promise<unknown> | (() => unknown),
  code: TercetError['code'],
  message: RegExp = /./,
): Promise<TercetError> {
  const error = await outcomeOf(typeof work === 'function' ? Promise.resolve().then(work) : work);
  expect(error).toBeInstanceOf(TercetError);
  expect(error).toMatchObject({ code, message: expect.stringMatching(message) as unknown });
  return error as TercetError;
}

export function fail(message = 'boom'): never {
  throw new Error(message);
}
