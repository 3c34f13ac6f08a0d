import { invalid } from '../kit/checks.js';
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

export function exposeInternals<Tx>(tercet: object, exposed: Internals<Tx>): void {
  internals.set(tercet, exposed);
}

export function internalsOf<Tx>(tercet: { readonly tx: Tx }): Internals<Tx> {
  const exposed = internals.get(tercet);
  if (!exposed) throw invalid('The first argument', typeof tercet, 'a Tercet instance');
  return exposed as Internals<Tx>;
}
