import { invalid } from '../kit/checks.js';
import { sharedByCopies } from '../kit/copies.js';
import { TercetError } from '../kit/errors.js';
import type { Lifecycle } from './lifecycle.js';
import type { Service, Storage } from './service.js';

/** What messaging, the integrations and the test kit build on. Users cannot reach it. */
export interface Internals<Tx> {
  readonly service: Service<Tx>;
  readonly storage: Storage<Tx> | undefined;
  readonly createTables: boolean;
  readonly lifecycle: Pick<Lifecycle<Tx>, 'state' | 'takesWork' | 'workflows'>;
}

const internals = new WeakMap<object, Internals<unknown>>();
/** Internals differ between releases, so another copy's can only be named. */
const instancesOfAnyCopy = sharedByCopies('instances', () => new WeakSet<object>());

export function exposeInternals<Tx>(tercet: object, exposed: Internals<Tx>): void {
  internals.set(tercet, exposed);
  instancesOfAnyCopy.add(tercet);
}

export function internalsOf<Tx>(tercet: { readonly tx: Tx }): Internals<Tx> {
  const exposed = internals.get(tercet);
  if (!exposed && instancesOfAnyCopy.has(tercet)) {
    const message =
      'This Tercet instance was made by another copy of the package tercet. Make the program load one: "npm ls tercet" or "pnpm why tercet" shows the copies, and a shared library should list tercet as a peer dependency.';
    throw new TercetError('INVALID_ARGUMENT', message);
  }
  if (!exposed) throw invalid('The first argument', typeof tercet, 'a Tercet instance');
  return exposed as Internals<Tx>;
}
