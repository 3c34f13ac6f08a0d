import { createNamespace } from 'cls-hooked';
import { expect, test } from 'vitest';
import { clsHookedStore } from './cls-hooked.js';

const namespace = createNamespace('application');

test("the application's own values are seen inside a transaction, and its bind carries the transaction", () => {
  const store = clsHookedStore(namespace)();
  const bound = namespace.runAndReturn(() => {
    namespace.set('user', 'u-1');
    return store.run('transaction', () => namespace.bind(() => [namespace.get('user'), store.get()]));
  });
  expect(bound()).toEqual(['u-1', 'transaction']);
});

test('stores made separately on one namespace are independent', () => {
  const [a, b] = [clsHookedStore(namespace)(), clsHookedStore(namespace)()];
  expect(a.run('a', () => [a.get(), b.get()])).toEqual(['a', undefined]);
});

test.each([undefined, 'application', {}])('%j is refused as a namespace', (given: any) => {
  expect(() => clsHookedStore(given)).toThrow(/createNamespace/);
});
