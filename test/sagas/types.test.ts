// The type check is what fails here. Nothing is started.
import type { Knex } from 'knex';
import { Tercet } from 'tercet';
import { expectTypeOf, test } from 'vitest';
import { openKnex } from '../support/databases.js';

interface Order {
  seat: string;
}

const newTercet = () =>
  new Tercet({ service: 'shop', coordinator: '127.0.0.1:1', db: openKnex('postgres://127.0.0.1:1/unused') });

test('results are typed by step name, for the caller and for later steps', () => {
  const buy = newTercet().saga('buy', [
    {
      name: 'lock',
      run: async (tx, order: Order) => {
        expectTypeOf(tx).toEqualTypeOf<Knex.Transaction>();
        return { seats: [order.seat] };
      },
      compensate: async (_tx, order, results) => [order.seat, results.lock],
    },
    { name: 'pay', run: async (_tx, _order, results) => results.lock.seats.length },
    { name: 'mail', service: 'mailer' },
    { name: 'seen', signal: true, timeoutMs: 1 },
    {
      name: 'ship',
      run(_tx, order, results) {
        expectTypeOf(order).toEqualTypeOf<Order>();
        expectTypeOf(results.pay).toEqualTypeOf<number>();
        expectTypeOf(results).not.toHaveProperty('ship');
        return 'shipped';
      },
    },
  ]);
  expectTypeOf(buy).parameter(0).toEqualTypeOf<Order>();
  expectTypeOf(buy).returns.resolves.toEqualTypeOf<{
    lock: { seats: string[] };
    pay: number;
    mail: any;
    seen: any;
    ship: string;
  }>();
});

test('a saga with no annotation compiles', () => {
  const buy = newTercet().saga(
    'buy-ticket',
    [
      { name: 'lock', run: async (_tx, input, _results) => String(input.seat), compensate: async (_tx, _input) => {} },
      { name: 'pay', run: async (_tx, _input, results) => results.lock.length, compensate: async () => {} },
    ],
    { timeoutMs: 1 },
  );
  expectTypeOf(buy).returns.resolves.toEqualTypeOf<{ lock: string; pay: number }>();
});

test('the caller gets its types from any number of steps, parallel or not', () => {
  const run = async (_tx: Knex.Transaction, order: Order) => order.seat;
  const buy = newTercet().saga('buy', [
    { name: 'a', run },
    { name: 'b', run },
    { name: 'c', run },
    { name: 'd', run },
    { name: 'e', run },
    { name: 'f', run },
    [
      { name: 'g', run: (_tx, _order, results) => Number(results.f.length) },
      { name: 'h', run: () => true },
    ],
  ]);
  expectTypeOf(buy).parameter(0).toEqualTypeOf<Order>();
  expectTypeOf<Awaited<ReturnType<typeof buy>>['g']>().toEqualTypeOf<number>();
});

test('type arguments give every result its type', () => {
  type Results = { lock: string; paid: { cents: number } };
  const buy = newTercet().saga<Order, Results>('buy', [
    {
      name: 'lock',
      run: (_tx, order) => order.seat,
      compensate: (_tx, _order, results) => expectTypeOf(results.lock).toEqualTypeOf<string>(),
    },
    { name: 'paid', signal: true, timeoutMs: 1 },
  ]);
  expectTypeOf(buy).returns.resolves.toEqualTypeOf<Results>();
  // @ts-expect-error: lock must return a string
  newTercet().saga<Order, Results>('buy', [{ name: 'lock', run: () => 1 }]);
});
