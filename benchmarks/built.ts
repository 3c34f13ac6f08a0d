import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** The source gives the types, so that they can be checked before a build. */
interface Modules {
  'brokers/rabbitmq/index': typeof import('../packages/brokers/rabbitmq/index.js');
  'coordinator/transactions/records': typeof import('../packages/coordinator/transactions/records.js');
  'coordinator/store/index': typeof import('../packages/coordinator/store/index.js');
  'model/ids': typeof import('../packages/model/ids.js');
  'messaging/index': typeof import('../packages/messaging/index.js');
  'service/barrier/barrier': typeof import('../packages/service/barrier/barrier.js');
  'service/database/knex/index': typeof import('../packages/service/database/knex/index.js');
  'service/index': typeof import('../packages/service/index.js');
}

export const THIS_CHECKOUT = fileURLToPath(new URL('..', import.meta.url));

/** The `tercet` command of a checkout. */
export function commandOf(checkout: string): string {
  const { bin } = JSON.parse(readFileSync(join(checkout, 'package.json'), 'utf8')) as { bin: { tercet: string } };
  return join(checkout, bin.tercet);
}

/** Loads a module as it ships. */
export function built<Name extends keyof Modules>(name: Name): Promise<Modules[Name]> {
  return import(new URL(`../dist/${name}.js`, import.meta.url).href) as Promise<Modules[Name]>;
}
