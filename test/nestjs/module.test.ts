import {
  Controller,
  Global,
  Inject,
  Injectable,
  Module,
  type ModuleMetadata,
  Post,
  Scope,
  type Type,
} from '@nestjs/common';
import { NestFactory, REQUEST } from '@nestjs/core';
import type { Knex } from 'knex';
import { Tcc, Tercet } from 'tercet';
import { Bus, type Message } from 'tercet/messaging';
import { Subscribe, TercetModule } from 'tercet/nestjs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { gate, until } from '../support/wait.js';
import { fail, outcomeOf, refused } from '../support/world.js';
import { Accounts, create, start, surroundings } from './application.js';

function moduleOf(metadata: ModuleMetadata): Type {
  @Module(metadata)
  class FeatureModule {}
  return FeatureModule;
}

const debit = (tercet: Tercet, accounts: Accounts) => tercet.transaction(() => accounts.debit(30), { wait: 'settled' });

@Injectable()
class Journal {
  constructor(@Inject(Tercet) private readonly tercet: Tercet) {}

  @Subscribe('paid')
  @Subscribe('refunded', { retryMax: 2 })
  async note({ topic, body, attempt }: Message<string>) {
    await this.tercet.tx('journal').insert({ effect: `${topic} ${body}` });
    if (attempt === 1) fail();
  }
}

describe('discovery', () => {
  test.each<[string, ModuleMetadata]>([
    ['in a nested module', { imports: [moduleOf({ imports: [moduleOf({ providers: [Accounts] })] })] }],
    ['that has an alias', { providers: [Accounts, { provide: 'alias', useExisting: Accounts }] }],
    ['from a factory', { providers: [{ provide: Accounts, inject: [Tercet], useFactory: (t) => new Accounts(t) }] }],
    [
      'that its factory has registered',
      { providers: [{ provide: Accounts, inject: [Tercet], useFactory: (t) => t.register(new Accounts(t)) }] },
    ],
  ])('a provider %s takes part', async (_, { imports = [], providers = [] }) => {
    const { options, account } = await surroundings();
    const oddities = [null, 'text', Object.create(null)].map((useValue, n) => ({ provide: `odd ${n}`, useValue }));
    const app = await start({
      imports: [TercetModule.forRoot(options), ...imports],
      providers: [...providers, ...oddities],
    });
    await debit(app.get(Tercet), app.get(Accounts));
    expect(await account()).toEqual({ balance: 70, frozen: 0 });
  });

  test("a controller's inherited subscriber has one effect for each message", async () => {
    @Controller()
    class Heir extends Journal {
      @Subscribe('paid', { retryMax: 2 })
      override note(message: Message<string>) {
        return super.note({ ...message, body: message.body.toUpperCase() });
      }
    }
    const { options, db } = await surroundings();
    const bus = { retryMax: 1, retryBaseMs: 1, pollIntervalMs: 20 };
    const app = await start({ imports: [TercetModule.forRoot({ ...options, bus })], controllers: [Heir] });
    await db.transaction(async (tx) => {
      for (const topic of ['paid', 'refunded']) await app.get(Bus).publish(tx, topic, 'a', { key: 'a' });
    });
    const journal = () => db('journal').orderBy('id').pluck('effect');
    await until(async () => (await journal()).includes('refunded A'), 'both messages');
    expect(await journal()).toEqual(['paid A', 'refunded A']);
  });
});

describe('the lifecycle', () => {
  test.each(['global', 'imported', 'root'])(
    'Tercet runs inside the life of a database that a %s module opens and closes',
    async (place) => {
      const { options, db, account } = await surroundings();
      const [confirming, mayConfirm] = [gate(), gate()];
      const seen: unknown[] = [];

      class SlowAccounts extends Accounts {
        override async settle(cents: number) {
          confirming.open();
          await mayConfirm.promise;
          await super.settle(cents);
        }
      }
      @Injectable()
      class Database {
        constructor(@Inject(Tercet) private readonly tercet: Tercet) {}
        async onModuleInit() {
          seen.push(await db.schema.hasTable('tercet_database'));
        }
        async onApplicationBootstrap() {
          seen.push(await this.tercet.transaction(() => 'running'));
        }
        async onApplicationShutdown() {
          seen.push(await isRunning(this.tercet), await account());
          mayConfirm.open();
        }
      }
      const module = moduleOf(place === 'root' ? {} : { providers: [Database] });
      if (place === 'global') Global()(module);
      const app = await start({
        imports: [module, TercetModule.forRoot(options)],
        providers: [{ provide: Accounts, useClass: SlowAccounts }, ...(place === 'root' ? [Database] : [])],
      });

      const tercet = app.get<Tercet>(Tercet);
      await tercet.transaction(() => app.get(Accounts).debit(30), { wait: 'decided' });
      await confirming.promise;
      const closed = app.close();
      await until(async () => !(await isRunning(tercet)), 'Tercet to drain');
      mayConfirm.open();
      await closed;
      expect(seen.slice(0, 4)).toEqual([false, 'running', false, { balance: 70, frozen: 0 }]);
    },
  );

  test('a request that is under way at the signal, or comes in the pause after it, can run its transaction', async () => {
    const { options, account } = await surroundings();
    const [arrived, closing, mayClose] = [gate(), gate(), gate()];
    @Controller()
    class Orders {
      constructor(
        @Inject(Tercet) private readonly tercet: Tercet,
        @Inject(Accounts) private readonly accounts: Accounts,
      ) {}
      @Post()
      async order() {
        arrived.open();
        await closing.promise;
        await debit(this.tercet, this.accounts);
      }
      beforeApplicationShutdown() {
        closing.open();
        return mayClose.promise;
      }
    }
    const root = moduleOf({ imports: [TercetModule.forRoot(options)], providers: [Accounts], controllers: [Orders] });
    const app = await NestFactory.create(root, { logger: false });
    await app.listen(0, '127.0.0.1');
    const url = await app.getUrl();
    const order = async () => (await fetch(url, { method: 'POST', headers: { connection: 'close' } })).status;
    const underWay = order();
    await arrived.promise;
    const closed = app.close();
    expect([await underWay, await order()]).toEqual([201, 201]);
    mayClose.open();
    await closed;
    expect(await account()).toEqual({ balance: 40, frozen: 0 });
  });

  test.each([true, undefined])('with stopEarly %s, it has stopped by onModuleDestroy or runs on', async (stopEarly) => {
    const { options } = await surroundings();
    const seen: boolean[] = [];
    const useFactory = (tercet: Tercet) => ({ onModuleDestroy: async () => seen.push(await isRunning(tercet)) });
    const providers = [{ provide: 'database', inject: [Tercet], useFactory }];
    await (await start({ imports: [TercetModule.forRoot({ ...options, stopEarly })], providers })).close();
    expect(seen[0]).toBe(!stopEarly);
  });

  test('forRootAsync injects from its imports, in an application with no HTTP', async () => {
    const { options, db, account } = await surroundings();
    const tercetModule = TercetModule.forRootAsync({
      imports: [moduleOf({ providers: [{ provide: 'db', useValue: db }], exports: ['db'] })],
      inject: ['db'],
      useFactory: async (db: Knex) => ({ ...options, db }),
    });
    const root = moduleOf({ imports: [tercetModule], providers: [Accounts] });
    const app = await NestFactory.createApplicationContext(root, { logger: false, abortOnError: false });
    onTestFinished(() => app.close());
    await debit(app.get(Tercet), app.get(Accounts));
    expect(await account()).toEqual({ balance: 70, frozen: 0 });
  });

  test('a bus that cannot start fails the start, and leaves Tercet stopped', async () => {
    const { options } = await surroundings();
    const transport = { label: 'broken', connect: async () => fail('no broker') };
    const app = await create({ imports: [TercetModule.forRoot({ ...options, bus: { transport } })] });
    await expect(app.init()).rejects.toThrow('no broker');
    expect(await isRunning(app.get(Tercet))).toBe(false);
  });
});

describe('mistakes', () => {
  @Injectable({ scope: Scope.REQUEST })
  class PerRequest extends Accounts {}
  @Injectable({ scope: Scope.TRANSIENT })
  class Transient extends Journal {}
  @Injectable()
  class Curious {
    constructor(@Inject(REQUEST) readonly request: unknown) {}
    @Tcc({ cancel: 'undo' }) async hold() {}
    async undo() {}
  }
  class Savings extends Accounts {}
  class Diary extends Journal {}

  test.each<[string, ModuleMetadata, RegExp]>([
    ['INVALID_ARGUMENT', { providers: [PerRequest] }, /^PerRequest in FeatureModule .* request-scoped.* singleton/],
    ['INVALID_ARGUMENT', { providers: [Curious] }, /^Curious in .* injects something that is/],
    ['INVALID_ARGUMENT', { providers: [Transient] }, /^Transient in .* is transient/],
    ['CONFLICT', { providers: [Accounts], imports: [moduleOf({ providers: [Accounts] })] }, /second instance.*export/],
    ['CONFLICT', { providers: [Accounts, Savings] }, /^Savings in FeatureModule: .* action named "debit"/],
    ['INVALID_ARGUMENT', { providers: [Journal, Diary] }, /^Diary in FeatureModule: .* already has a subscriber/],
  ])('the start fails with %s, case %$', async (code, metadata, message) => {
    const { options } = await surroundings();
    const imports = [TercetModule.forRoot({ ...options, bus: true }), moduleOf(metadata)];
    await refused(start({ imports }), code as 'CONFLICT', message);
  });

  test('with no bus, @Subscribe and Bus both say how to get one', async () => {
    const { options } = await surroundings();
    const imports = [TercetModule.forRoot(options)];
    await refused(start({ imports, providers: [Journal] }), 'INVALID_ARGUMENT', /^Journal in .*bus: true/);
    const app = await start({ imports });
    await refused(() => app.get(Bus).dead(), 'INVALID_ARGUMENT', /bus: true/);
  });

  test('bad options are refused', async () => {
    const { options } = await surroundings();
    const startWith = (...all: any[]) => start({ imports: all.map((given) => TercetModule.forRoot(given)) });
    await refused(startWith(options, { ...options }), 'CONFLICT', /set up twice/);
    await refused(startWith(undefined), 'INVALID_ARGUMENT', /options of TercetModule must be an object/);
    await refused(startWith({ ...options, buss: true }), 'INVALID_ARGUMENT', /no option "buss"/);
    const { message } = await refused(startWith({ ...options, bus: 'amqp://u:secret@h' }), 'INVALID_ARGUMENT', /^bus/);
    expect(message).not.toContain('secret');
    await refused(() => TercetModule.forRootAsync({ useClass: Object } as any), 'INVALID_ARGUMENT', /"useClass"/);
    await refused(() => TercetModule.forRootAsync({} as any), 'INVALID_ARGUMENT', /useFactory must be a function/);
  });

  test('@Subscribe refuses a bad topic, an unknown option and a static method', async () => {
    await refused(() => Subscribe('paid', { retries: 3 } as object), 'INVALID_ARGUMENT', /no option "retries"/);
    await refused(() => Subscribe(''), 'INVALID_ARGUMENT', /topic/);
    const define = () => {
      class Wrong {
        @Subscribe('paid') static note() {}
      }
      return Wrong;
    };
    await refused(define, 'INVALID_ARGUMENT', /not static/);
  });
});

async function isRunning(tercet: Tercet): Promise<boolean> {
  return (await outcomeOf(tercet.transaction(() => true))) === true;
}
