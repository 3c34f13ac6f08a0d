// The calls that start a transaction, or join the one around them.
import { checkKey } from '../../model/checks.js';
import { TercetError } from '../../kit/errors.js';
import type { Action } from '../actions/actions.js';
import {
  checkStartOptions,
  initiate,
  nest,
  type Prepared,
  type PrepareOptions,
  type TransactionOptions,
} from './initiator.js';
import { checkFunction, checkOptionNames } from '../options.js';
import type { Scope } from './scope.js';
import { blocksOwnDatabase, type Service, type Storage } from '../service.js';
import { encodeArguments, Try } from '../actions/tries.js';

const TRANSACTION_OPTIONS = ['key', 'fingerprint', 'retryCancelled', 'timeoutMs', 'wait', 'signal', 'onSettled'];
const PREPARE_OPTIONS = ['key', 'fingerprint', 'retryCancelled', 'timeoutMs', 'holdMs', 'signal', 'onSettled'];

export async function transaction<Tx, T>(
  service: Service<Tx>,
  fn: () => T | Promise<T>,
  options: TransactionOptions,
): Promise<T> {
  const check = (): void => {
    checkFunction('The first argument of tercet.transaction()', fn);
    checkOptionNames('tercet.transaction()', options, TRANSACTION_OPTIONS);
    checkStartOptions(options);
  };
  const outer = service.context.scopeFor('tercet.transaction()');
  if (!outer) {
    check();
    return (await initiate(service, () => fn(), options)).result;
  }
  // Refused from within, so that the outer scope cannot catch the refusal and commit without this part.
  return nest(service, outer, () => {
    check();
    if (options.onSettled) refuseInside(outer, 'A transaction with onSettled');
    return options.key === undefined ? fn() : refuseInside(outer, 'A transaction with a key');
  });
}

export async function prepare<Tx, T>(
  service: Service<Tx>,
  fn: () => T | Promise<T>,
  options: PrepareOptions,
): Promise<Prepared<T>> {
  const outer = service.context.scopeFor('tercet.prepare()');
  if (outer) return nest(service, outer, () => refuseInside(outer, 'tercet.prepare()'));
  checkFunction('The first argument of tercet.prepare()', fn);
  checkOptionNames('tercet.prepare()', options, PREPARE_OPTIONS);
  checkStartOptions({ ...options, holdMs: options.holdMs });
  return initiate(service, () => fn(), options);
}

export async function callAction<Tx>(
  service: Service<Tx>,
  storage: Storage<Tx>,
  action: Action<Tx>,
  args: unknown[],
): Promise<unknown> {
  const { name, options } = action;
  const scope = service.context.scopeFor(name);
  if (blocksOwnDatabase(service, storage)) {
    const message = `A subscriber cannot call ${name} on SQLite: it holds the only write lock, which the try needs. Do the work with its own tx, or in a saga that it begins with start().`;
    const error = new TercetError('INVALID_ARGUMENT', message, scope?.membership);
    scope?.fail({ error, action: name });
    throw error;
  }
  if (scope) return await new Try(service, storage, action, scope).run(() => encodeArguments(service, action, args));
  if (!options.root) {
    const message = `${name} was called outside a transaction. If another service asked for it, the route must join (tercet.join(), joined(), @Join() or config.tercet), and the caller must send the header (tercet.fetch(), tercet.call(), or an interceptor whose hosts name this service). Otherwise wrap the call in tercet.transaction().`;
    throw new TercetError('NO_TRANSACTION', message);
  }
  const encoded = encodeArguments(service, action, args);
  const key = options.key?.(...args);
  if (options.key) checkKey(key);
  const { result } = await initiate(service, (root) => new Try(service, storage, action, root).run(() => encoded), {
    key,
    fingerprint: key === undefined ? undefined : [name, encoded.digest],
    formerFingerprints: options.formerNames?.map((former) => [former, encoded.digest]),
    timeoutMs: options.timeoutMs,
  });
  return result;
}

function refuseInside(outer: Scope, what: string): never {
  const message = `${what} cannot run inside another transaction, which makes the one decision. Start it outside, or use a plain tercet.transaction().`;
  throw new TercetError('INVALID_ARGUMENT', message, outer.membership);
}
