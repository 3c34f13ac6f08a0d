// A shop calls a bank at position 1 and a mailer at position 2. Each knows the transaction's id.
import { expect, test } from 'vitest';
import type { TransactionRequest, Usage } from '../../packages/model/rpc/index.js';
import { callOnce } from '../../packages/protocol/grpc-unary.js';
import { DATABASE, newId } from '../grpc-support/clients.js';
import { WAIT_TIMEOUT_MS } from '../support/wait.js';
import { refused, remote, World } from '../support/world.js';
import { grpcTransport } from '../../packages/protocol/grpc-transport.js';
import { startSecured, tokenOf, writeTokens } from './secured.js';

const NAMES = ['shop', 'bank', 'mailer'];
const usage = (used: Partial<Usage> = {}): Usage => ({ tries: [], calls: [], attempts: [], ...used });
const denied = (request: Promise<unknown>, owner: string) =>
  refused(request, 'PERMISSION_DENIED', new RegExp(`is ${owner}'s`));

function startCoordinator() {
  return startSecured({ tokensFile: writeTokens(Object.fromEntries(NAMES.map((service) => [service, { service }]))) });
}

async function begin() {
  const { address } = await startCoordinator();
  const transactionId = newId();
  function as(service: string) {
    const ask = <R extends TransactionRequest>(request: R) =>
      callOnce(address, request, WAIT_TIMEOUT_MS, { token: tokenOf(service) });
    const branch = { service, action: 'debit', database: DATABASE, payload: Buffer.from('1'), digest: 'd' };
    const reason = { kind: 'error', service, message: `${service} says no` } as const;
    return {
      begin: () => ask({ op: 'begin', transactionId, service, timeoutMs: 60_000 }),
      register: (position: string) => ask({ op: 'register', transactionId, position, ...branch }),
      report: (position: string, used?: Partial<Usage>, answered?: boolean) =>
        ask({ op: 'report', transactionId, position, used: usage(used), answered }),
      explain: (position: string) => ask({ op: 'explain', transactionId, position, reason }),
      endAttempt: (position: string, keep: boolean) =>
        ask({ op: 'endAttempt', transactionId, position, keep, waitMs: 0 }),
      commit: (used: Partial<Usage>) =>
        ask({ op: 'commit', transactionId, service, used: usage(used), reportWaitMs: 0, waitMs: 0 }),
    };
  }
  const [shop, bank, mailer] = [as('shop'), as('bank'), as('mailer')];
  await shop.begin();
  return { shop, bank, mailer };
}

test("no service can say that another's failed try committed, or why it failed", async () => {
  const { shop, bank, mailer } = await begin();
  await bank.register('1.1');
  await denied(mailer.report('1', { tries: ['1.1'] }), 'bank');
  await denied(mailer.report('1'), 'bank');
  await denied(shop.commit({ tries: ['1.1'] }), 'bank');
  for (const position of ['1', '1.1']) await denied(mailer.explain(position), 'bank');
  await bank.explain('1');
  await refused(shop.commit({ calls: ['1'] }), 'TRANSACTION_CANCELLED', /bank says no/);
});

test('a service cannot report as its own a try of one that it called', async () => {
  const { bank, mailer } = await begin();
  await bank.register('2.1.1');
  await denied(mailer.report('2', { tries: ['2.1.1'] }), 'bank');
});

test("a scope with no try is its first reporter's, and a rival report cancels nothing", async () => {
  const { shop, bank, mailer } = await begin();
  await mailer.report('2.1');
  await bank.report('2', { calls: ['2.1'] });
  await denied(mailer.report('2', { calls: ['2.1'] }), 'bank');
  await denied(mailer.report('2', {}, true), 'bank');
  await denied(mailer.explain('2'), 'bank');
  expect(await shop.commit({ calls: ['2'] })).toMatchObject({ status: 'confirmed' });
});

test("no service can keep or abandon another's attempt", async () => {
  const { shop, bank, mailer } = await begin();
  await bank.register('1.1.1');
  await bank.register('1.2.1.1');
  await bank.register('1.3');
  for (const keep of [true, false]) {
    await denied(mailer.endAttempt('3', keep), 'shop');
    for (const position of ['1.1', '1.2']) await denied(shop.endAttempt(position, keep), 'bank');
  }
  await bank.endAttempt('1.1', true);
  await shop.endAttempt('3', false);
});

test('honest services nest, call back and pass a header on as they do without tokens', async () => {
  const { address, service } = await startCoordinator();
  const world = await World.create();
  const bankOf = (name: string) => world.bank(name, { coordinator: grpcTransport(address, { token: tokenOf(name) }) });
  const [shop, bank] = [await bankOf('shop'), await bankOf('bank')];
  const mailer = await service('mailer', { token: tokenOf('mailer') });
  await shop.tercet.transaction(
    async () => {
      await shop.tercet.attempt(() => remote(shop.tercet, bank.tercet, () => bank.debit(500))).catch(() => {});
      await remote(shop.tercet, mailer, () =>
        mailer.attempt(() =>
          remote(mailer, bank.tercet, async () => {
            await bank.tercet.attempt(() => bank.tercet.attempt(() => bank.debit(30)));
            await remote(bank.tercet, shop.tercet, () => shop.credit(30));
          }),
        ),
      );
      await shop.tercet.call((headers) => mailer.join(headers, () => bank.tercet.join(headers, () => {})));
    },
    { wait: 'settled' },
  );
  expect([await shop.account(), await bank.account()]).toEqual([
    { balance: 130, frozen: 0 },
    { balance: 70, frozen: 0 },
  ]);
});
