import { expect, test } from 'vitest';
import { refused, World } from '../support/world.js';

class Line {
  quantity = 2;
}
class Cart {
  lines = [new Line()];
}
class DatedCart extends Cart {
  at = new Date(0);
}
class PricedCart extends Cart {
  get cents(): number {
    return 5;
  }
}
class SalePricedCart extends PricedCart {}

const PLAIN = { lines: [{ quantity: 2 }], at: new Date(0) };

test('with dataClasses, an instance passes as the plain object of its fields, and is the same request as that', async () => {
  const bank = await (await World.create()).bank('shop', { dataClasses: true });
  const seen: unknown[] = [];
  const place = bank.action('place', { confirm: (_, cart: unknown) => seen.push(cart) });
  for (const cart of [new DatedCart(), PLAIN]) {
    await bank.tercet.transaction(() => place(cart), { key: 'k', fingerprint: cart, wait: 'settled' });
  }
  expect(seen).toStrictEqual([PLAIN]);
});

test('what would lose a method or an accessor is still refused', async () => {
  const bank = await (await World.create()).bank('shop', { dataClasses: true });
  const place = bank.action('place');
  for (const value of [new PricedCart(), new SalePricedCart(), new Error('no'), new URL('http://shop'), /x/]) {
    await refused(
      bank.tercet.transaction(() => place(value)),
      'INVALID_ARGUMENT',
      /not registered/,
    );
  }
  expect(bank.began).toEqual([]);
});

test('without it, the refusal names the setting', async () => {
  const bank = await (await World.create()).bank();
  const place = bank.action('place');
  await refused(
    bank.tercet.transaction(() => place(new Cart())),
    'INVALID_ARGUMENT',
    /dataClasses: true/,
  );
});
