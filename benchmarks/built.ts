import { fileURLToPath } from 'node:url';

/** The source gives the types, so that they can be checked before a build. */
interface Modules {
  'brokers/rabbitmq/index': typeof import('../packages/brokers/rabbitmq/index.js');
  'coordinator/engine/records': typeof import('../packages/coordinator/engine/records.js');
  'coordinator/log/index': typeof import('../packages/coordinator/log/index.js');
  'core/ids': typeof import('../packages/core/ids.js');
  'messaging/index': typeof import('../packages/messaging/index.js');
  'runtime/barrier/barrier': typeof import('../packages/runtime/barrier/barrier.js');
  'runtime/database/knex/index': typeof import('../packages/runtime/database/knex/index.js');
  'runtime/index': typeof import('../packages/runtime/index.js');
}

export const CLI_PATH = fileURLToPath(new URL('../dist/coordinator/cli/main.js', import.meta.url));

/** Loads a module as it ships. */
export function built<Name extends keyof Modules>(name: Name): Promise<Modules[Name]> {
  return import(new URL(`../dist/${name}.js`, import.meta.url).href) as Promise<Modules[Name]>;
}
