// Whose each scope of the call tree is. A call is not logged, so a scope belongs to the first service that acts in it.
import { TercetError } from '../../kit/errors.js';
import { ROOT_POSITION } from '../ids.js';
import type { Usage } from '../rpc/index.js';
import type { Transaction } from './model.js';
import { positionCount } from './tree.js';

/** What a service says of a scope. A commit is the report of the outermost one. */
export type ScopeDeed = { readonly position: string } & (
  { readonly op: 'report' | 'commit'; readonly used: Usage } | { readonly op: 'explain' | 'endAttempt' }
);

/**
 * Makes the change, and notes the scopes that it shows to be `service`'s.
 *
 * @throws `PERMISSION_DENIED` if the deed is about another service's scope, try or attempt.
 */
export function asOwner(
  transaction: Transaction,
  service: string,
  deed: ScopeDeed,
  change: () => Transaction,
): Transaction {
  const owners = ownersIn(transaction);
  const scopes = scopesOf(transaction, deed);
  const used = 'used' in deed ? [...deed.used.tries, ...deed.used.attempts] : [];
  for (const position of [...scopes, ...used]) {
    const owner = owners.get(position) ?? service;
    if (owner !== service) throw notYours(transaction.id, position, owner, service);
  }
  const changed = change();
  const unowned = scopes.filter((scope) => !owners.has(scope));
  // An explanation decides nothing, and a redelivery may yet reach another service.
  if (changed === transaction || unowned.length === 0 || deed.op === 'explain') return changed;
  return { ...changed, owners: { ...changed.owners, ...Object.fromEntries(unowned.map((scope) => [scope, service])) } };
}

function scopesOf({ reports }: Transaction, deed: ScopeDeed): string[] {
  const { position } = deed;
  if (deed.op === 'endAttempt') return [parentOf(position), position];
  const first = reports?.[position];
  // A gateway that joins and passes the request on makes a second empty report, which changes nothing.
  const isEmptyRepeat = deed.op === 'report' && first && positionCount(first) + positionCount(deed.used) === 0;
  return isEmptyRepeat ? [] : [position];
}

/** By position. A try runs in the service of the scope that makes it, so most scopes need no note. */
function ownersIn({ service, owners: noted = {}, branches }: Transaction): Map<string, string> {
  const owners = new Map([[ROOT_POSITION, service], ...Object.entries(noted)]);
  for (const branch of branches) {
    for (const position of [branch.position, parentOf(branch.position)]) {
      if (!owners.has(position)) owners.set(position, branch.service);
    }
  }
  return owners;
}

function parentOf(position: string): string {
  return position.slice(0, Math.max(position.lastIndexOf('.'), 0));
}

function notYours(transactionId: string, position: string, owner: string, service: string): TercetError {
  const what = position === ROOT_POSITION ? 'The outermost scope' : `Position ${position}`;
  const message = `${what} of transaction ${transactionId} is ${owner}'s, so ${service} cannot report on it or end its attempts. To pass a request on, make a new tercet.call() instead of copying the header.`;
  return new TercetError('PERMISSION_DENIED', message, { transactionId });
}
