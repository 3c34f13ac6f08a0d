import { TercetError } from '../kit/errors.js';
import { bind, bindingOf, declarationsOf } from '../service/extension.js';

/**
 * For a unit test with mocks: makes an instance's `@Tcc` methods run as plain methods, and returns it. Nothing is logged,
 * and no confirm or cancel follows, so the test calls those itself.
 *
 * @throws `INVALID_ARGUMENT` if it has no `@Tcc` method, or is registered.
 * @example
 * const seats = withoutTransactions(new Seats(mockRepository));
 * await seats.hold('12A');
 */
export function withoutTransactions<T extends object>(instance: T): T {
  if (
    typeof instance !== 'object' ||
    instance === null ||
    declarationsOf(instance).length === 0 ||
    bindingOf(instance)
  ) {
    const message = 'withoutTransactions needs an instance that has a @Tcc method, and that is not yet registered.';
    throw new TercetError('INVALID_ARGUMENT', message);
  }
  bind(instance, ({ body }, args) => body?.apply(instance, args));
  return instance;
}
