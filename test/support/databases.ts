import { inject } from 'vitest';
import { whyEngineUnavailable } from './availability.js';
import { createDatabaseAt } from './servers/connect.js';
import { ALL_ENGINES, type Engine, type TestDatabase } from './servers/index.js';
import { describeUnless } from './suites.js';

export { type Engine, openKnex, type TestDatabase } from './servers/index.js';

const adminUrls = inject('adminUrls');

/** The engines that have a shared server in this run. */
export const engines: Engine[] = ALL_ENGINES.filter((engine) => engine in adminUrls);

/** A new, empty database on the shared server. It lasts until the end of the run. */
export async function createDatabase(engine: Engine): Promise<TestDatabase> {
  const adminUrl = adminUrls[engine];
  if (!adminUrl) throw new Error(`This run has no ${engine} server (${whyEngineUnavailable(engine)})`);
  return createDatabaseAt(engine, adminUrl);
}

/** Declares a suite once for each engine, or for each of `only`. Those that cannot run are reported as skipped. */
export function describeEngines(
  name: string,
  suite: (engine: Engine) => void,
  only: readonly Engine[] = ALL_ENGINES,
): void {
  for (const engine of only) {
    describeUnless(whyEngineUnavailable(engine), `${name} on ${engine}`, () => suite(engine));
  }
}

/** For a suite about Tercet's own logic, whose SQL the conformance, guarantee and hazard suites run on every engine. */
export function describeLogic(name: string, suite: (engine: Engine) => void): void {
  describeEngines(name, suite, ['sqlite', 'postgres']);
}

/** For a costly suite that depends on the SQL dialect, but not on what sets MariaDB apart from MySQL. */
export function describeDialects(name: string, suite: (engine: Engine) => void): void {
  describeEngines(name, suite, ['sqlite', 'mysql', 'postgres']);
}
