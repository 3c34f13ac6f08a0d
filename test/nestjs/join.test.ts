import { setImmediate as nextTurn } from 'node:timers/promises';
import {
  type ArgumentsHost,
  Body,
  Catch,
  Controller,
  HttpCode,
  Inject,
  type NestInterceptor,
  Post,
  Res,
  Scope,
  UseFilters,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import { from, map } from 'rxjs';
import { Tercet } from 'tercet';
import { Join, TercetModule } from 'tercet/nestjs';
import { describe, expect, test } from 'vitest';
import { gate, until } from '../support/wait.js';
import { fail, reaches, refused, thenCancel, UNTOUCHED, World } from '../support/world.js';
import { Accounts, create, listen, type Platform, PLATFORMS, surroundings } from './application.js';

/** What Express's response and Fastify's reply have in common. */
interface Reply {
  status(code: number): Reply;
  send(body: unknown): void;
}

@Catch()
class Forgiving {
  catch(_: unknown, host: ArgumentsHost) {
    host.switchToHttp().getResponse<Reply>().status(200).send({});
  }
}

const failsAfterwards: NestInterceptor = { intercept: (_, next) => next.handle().pipe(map(() => fail())) };

@Controller()
class Routes {
  readonly entered = gate();
  readonly mayGoOn = gate();

  constructor(
    @Inject(Tercet) readonly tercet: Tercet,
    @Inject(Accounts) readonly accounts: Accounts,
  ) {}

  @Join() @Post('debit') async debit(@Body() { cents }: { cents: number }) {
    await this.accounts.debit(cents);
    return { transactionId: this.tercet.transactionId };
  }
  @Join() @Post('observable') observable() {
    return from(this.accounts.debit(30));
  }
  @Join() @Post('later') later(@Res() reply: Reply, @Body() { status = 200 }: { status?: number }) {
    void nextTurn()
      .then(() => this.accounts.debit(30))
      .then(() => reply.status(status).send({}));
  }
  @Join() @Post('joined-id') joinedId() {
    return { transactionId: this.tercet.transactionId };
  }
  @Post('public-id') publicId() {
    return { transactionId: this.tercet.transactionId };
  }
  @Join() @UseGuards({ canActivate: () => false }) @Post('guarded') guarded() {}

  @Join() @Post('throws') async throws() {
    await this.accounts.debit(30);
    fail();
  }
  @Join() @UseFilters(Forgiving) @Post('forgiven') forgiven() {
    return this.throws();
  }
  @Join() @HttpCode(409) @Post('declared-status') declaredStatus() {
    return this.accounts.debit(30);
  }
  @Join() @Post('set-status') async setStatus(@Res({ passthrough: true }) reply: Reply) {
    await this.accounts.debit(30);
    reply.status(422);
  }
  @Join() @UseInterceptors(failsAfterwards) @Post('intercepted') intercepted() {
    return this.accounts.debit(30);
  }
  @Join() @Post('swallows') async swallows() {
    await this.accounts.debit(30);
    await this.accounts.debit(1_000).catch(() => {});
  }
  @Join() @Post('forgets') forgets() {
    this.tercet.call(() => this.mayGoOn.promise).catch(() => {});
  }
  @Join() @Post('slow') async slow() {
    await this.accounts.debit(30);
    this.entered.open();
    await this.mayGoOn.promise;
  }
}

@Join()
@Controller({ path: 'whole', scope: Scope.REQUEST })
class Whole {
  constructor(@Inject(Accounts) readonly accounts: Accounts) {}

  @Post('plain') plain() {
    return this.accounts.debit(30);
  }
  @Join() @Post('twice') twice() {
    return this.accounts.debit(30);
  }
}

const json = (body: object, headers = {}): RequestInit => ({
  method: 'POST',
  headers: { 'content-type': 'application/json', ...headers },
  body: JSON.stringify(body),
});

async function setUp(platform: Platform, { stopEarly = false, forceCloseConnections = true } = {}) {
  const { world, options, account } = await surroundings();
  const imports = [TercetModule.forRoot({ ...options, stopEarly })];
  const metadata = { imports, providers: [Accounts], controllers: [Routes, Whole] };
  const app = await create(metadata, platform, forceCloseConnections);
  const url = await listen(app);
  // A commit waits this long for a join that has failed. One that ends well has said so before it answers.
  const caller = await world.service('caller', { shortWaitMs: 20 });
  const post = (path: string, body = {}) => caller.fetch(`${url}/${path}`, json(body));
  /** A caller that takes any status for success. */
  const postCarelessly = (path: string, body = {}) =>
    caller.call((headers) => fetch(`${url}/${path}`, json(body, headers)));
  return { app, url, caller, account, post, postCarelessly };
}

describe.each(PLATFORMS)('@Join() on %s', (platform) => {
  test.each(['debit', 'observable', 'later', 'whole/plain', 'whole/twice'])(
    '/%s is confirmed or cancelled with its caller',
    async (path) => {
      const { caller, post, account } = await setUp(platform);
      const cancelled = await thenCancel(caller, async () => {
        await post(path, { cents: 30 });
        expect(await account()).toEqual({ balance: 70, frozen: 30 });
      });
      await reaches(caller, cancelled, 'cancelled');
      expect(await account()).toEqual(UNTOUCHED);
      await caller.transaction(() => post(path, { cents: 30 }), { wait: 'settled' });
      expect(await account()).toEqual({ balance: 70, frozen: 0 });
    },
  );

  test('concurrent requests each stay in their own transaction', async () => {
    const { caller, post, account } = await setUp(platform);
    const one = async () => {
      expect(await (await post('debit', { cents: 1 })).json()).toEqual({ transactionId: caller.transactionId });
    };
    await Promise.all(Array.from({ length: 20 }, () => caller.transaction(one, { wait: 'settled' })));
    expect(await account()).toEqual({ balance: 80, frozen: 0 });
  });

  test('only a marked route reads the header, and only once its guards have passed', async () => {
    const { url, caller, post } = await setUp(platform);
    await thenCancel(caller, async () => {
      expect(await (await post('joined-id')).json()).toEqual({ transactionId: caller.transactionId });
      expect(await (await post('public-id')).json()).toEqual({});
    });
    expect(await (await fetch(`${url}/joined-id`, json({}))).json()).toEqual({});
    const statusWithBadHeader = async (path: string) =>
      (await fetch(`${url}/${path}`, json({}, { 'tercet-transaction': 'nonsense' }))).status;
    expect(await Promise.all(['public-id', 'guarded', 'joined-id'].map(statusWithBadHeader))).toEqual([201, 403, 400]);
  });

  test.each([
    { path: 'throws', status: 500, reason: /boom/ },
    { path: 'forgiven', status: 200, reason: /boom/ },
    { path: 'declared-status', status: 409, reason: /status 409/ },
    { path: 'set-status', status: 422, reason: /status 422/ },
    { path: 'later', status: 404, reason: /status 404/ },
    { path: 'intercepted', status: 500, reason: /status 500/ },
    { path: 'swallows', status: 500, reason: /insufficient funds/ },
  ])('/$path fails the scope, even if the caller ignores its $status', async ({ path, status, reason }) => {
    const { caller, postCarelessly, account } = await setUp(platform);
    const run = caller.transaction(async () => expect((await postCarelessly(path, { status })).status).toBe(status));
    const { transactionId } = await refused(run, 'TRANSACTION_CANCELLED', reason);
    await reaches(caller, transactionId!, 'cancelled');
    expect(await account()).toEqual(UNTOUCHED);
  });

  test('no success is sent while a call of the handler is still running', async () => {
    const { caller, post } = await setUp(platform);
    const error = await refused(
      caller.transaction(() => post('forgets')),
      'CALL_FAILED',
    );
    // Fastify has written the status by then, so the connection is closed.
    expect(error.response?.status).toBe(platform === 'express' ? 500 : undefined);
    expect((await caller.status(error.transactionId!))?.reason?.message).toMatch(/still running/);
  });

  test('a caller that hangs up fails the scope', async () => {
    const { app, url, caller, account } = await setUp(platform);
    const hangUp = new AbortController();
    void app.get(Routes).entered.promise.then(() => hangUp.abort());
    const { signal } = hangUp;
    const run = caller.transaction(async () => {
      await caller.call((headers) => fetch(`${url}/slow`, { ...json({}, headers), signal }).catch(() => {}));
      // The drain waits for the join to end.
      await app.get(Tercet).stop();
      await app.get(Tercet).start();
    });
    const { transactionId } = await refused(run, 'TRANSACTION_CANCELLED', /hung up/);
    await reaches(caller, transactionId!, 'cancelled');
    expect(await account()).toEqual(UNTOUCHED);
  });

  test('a transaction on another log is a 409', async () => {
    const { url } = await setUp(platform);
    const stranger = await (await World.create()).service('stranger');
    const run = stranger.transaction(() => stranger.fetch(`${url}/debit`, json({ cents: 30 })));
    const { response } = await refused(run, 'CALL_FAILED', /409/);
    expect(await response?.json()).toMatchObject({ message: expect.stringContaining('must share a store') });
  });

  test('closing lets a joined request finish, and stops Tercet only then', async () => {
    const { app, caller, post } = await setUp(platform, { forceCloseConnections: false });
    const [routes, tercet, server] = [app.get(Routes), app.get(Tercet), app.getHttpServer()];
    const underWay = caller.transaction(() => post('slow'), { wait: 'decided' });
    await routes.entered.promise;
    const closed = app.close();
    await until(() => !server.listening, 'the server to close');
    expect(await tercet.transaction(() => 'runs')).toBe('runs');
    routes.mayGoOn.open();
    const response = await underWay;
    expect(response.status).toBe(201);
    await response.arrayBuffer();
    // The caller keeps its connection alive, and the server would wait for that.
    server.closeAllConnections();
    await closed;
    await expect(tercet.transaction(() => 'runs')).rejects.toThrow(/is not running/);
  });

  test('with stopEarly, closing lets a joined request finish, and turns new ones away', async () => {
    const { app, caller, post } = await setUp(platform, { stopEarly: true });
    const [routes, tercet] = [app.get(Routes), app.get(Tercet)];
    const underWay = caller.transaction(() => post('slow'), { wait: 'decided' });
    await routes.entered.promise;
    const closed = app.close();
    const isStopping = () => tercet.transaction(() => false).catch((error: Error) => /stopping/.test(error.message));
    await until(isStopping, 'Tercet to drain');
    await refused(
      caller.transaction(() => post('joined-id')),
      'CALL_FAILED',
      /503/,
    );
    routes.mayGoOn.open();
    expect((await underWay).status).toBe(201);
    await closed;
  });
});
