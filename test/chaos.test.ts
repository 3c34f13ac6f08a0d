import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { whyEngineUnavailable, whyProgramsUnavailable } from './support/availability.js';
import { spawnNode } from './support/process.js';
import { GALERA_PROGRAMS, POSTGRES_PAIR_PROGRAMS } from './support/servers/index.js';
import { describeUnless } from './support/suites.js';

/** A round takes under a minute, but several times that beside other tests. */
const ROUND_TIMEOUT_MS = 300_000;

const ROUNDS = [
  { store: 'sqlite', fault: 'SIGKILL of a', unavailable: whyEngineUnavailable('sqlite') },
  { store: 'mysql', fault: 'database killed, restarted', unavailable: whyEngineUnavailable('mysql') },
  {
    store: 'postgres',
    fault: 'primary killed, standby promoted',
    unavailable: whyEngineUnavailable('postgres') ?? whyProgramsUnavailable(POSTGRES_PAIR_PROGRAMS),
  },
  {
    store: 'galera',
    fault: 'Galera node lost',
    unavailable: whyEngineUnavailable('mariadb') ?? whyProgramsUnavailable(GALERA_PROGRAMS),
  },
];

// The processes under test run from the build that `npm test` makes.
for (const { store, fault, unavailable } of ROUNDS) {
  describeUnless(unavailable, `a short round of chaos on ${store}`, () => {
    test('leaves the books agreeing with what clients were told', { timeout: ROUND_TIMEOUT_MS }, async () => {
      const flags = `--store ${store} --seed 1 --duration 10 --transfers 100 --faults 12 --callers 12 --verbose`;
      const chaos = spawnNode(join(import.meta.dirname, 'chaos/main.ts'), flags.split(' '));
      onTestFinished(() => chaos.kill());
      const { code } = await chaos.waitForExit(ROUND_TIMEOUT_MS - 10_000);

      expect(code, chaos.output).toBe(0);
      expect(Number(/^Transfers confirmed: (\d+)$/m.exec(chaos.stdout)?.[1])).toBeGreaterThanOrEqual(100);
      expect(Number(/^Faults that hit work in flight: (\d+)$/m.exec(chaos.stdout)?.[1])).toBeGreaterThanOrEqual(12);
      expect(chaos.stdout).toContain(fault);
    });
  });
}
