// Short rounds of the chaos run, as tests.
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { spawnNode } from '../support/process.js';
import { describeUnless } from '../support/suites.js';
import { CRASH_POINTS } from './sagas/checker.js';

/** A round takes under a minute, but several times that beside other tests. */
export const ROUND_TIMEOUT_MS = 300_000;

/** Runs a round from the build that `npm test` makes, expects it to pass, and gives its report. */
export async function play(flags: string) {
  const chaos = spawnNode(join(import.meta.dirname, 'main.ts'), `${flags} --seed 1 --verbose`.split(' '));
  onTestFinished(() => chaos.kill());
  const { code } = await chaos.waitForExit(ROUND_TIMEOUT_MS - 10_000);
  expect(code, chaos.output).toBe(0);
  const total = (name: string) => Number(new RegExp(`^${name}: (\\d+)$`, 'm').exec(chaos.stdout)?.[1]);
  const part = (name: string) => Number(new RegExp(`^ +(\\d+)  ${name}$`, 'm').exec(chaos.stdout)?.[1]);
  return { text: chaos.stdout, total, part };
}

/** `fault` is one that the report must name. */
export function describeTransferRound(store: string, fault: string, unavailable: string | undefined): void {
  describeUnless(unavailable, `a short round of chaos on ${store}`, () => {
    test('leaves the books agreeing with what clients were told', { timeout: ROUND_TIMEOUT_MS }, async () => {
      const { text, total } = await play(`--store ${store} --duration 10 --count 100 --faults 12 --callers 12`);

      expect(total('Transfers confirmed')).toBeGreaterThanOrEqual(100);
      expect(total('Faults that hit work in flight')).toBeGreaterThanOrEqual(12);
      expect(text).toContain(fault);
    });
  });
}

export function describeSagaRound(
  workload: 'sagas' | 'workflows',
  store: string,
  unavailable: string | undefined,
): void {
  describeUnless(unavailable, `a short round of chaos with ${workload} on ${store}`, () => {
    test('survives a death at every step and every compensation', { timeout: ROUND_TIMEOUT_MS }, async () => {
      const { total, part } = await play(
        `--workload ${workload} --store ${store} --duration 5 --count 50 --faults 4 --fault-interval 3000 --callers 6`,
      );

      expect(total('Transfers confirmed')).toBeGreaterThanOrEqual(50);
      expect(total('Faults that hit work in flight')).toBeGreaterThanOrEqual(4);
      for (const point of CRASH_POINTS) expect(part(point), point).toBeGreaterThan(0);
    });
  });
}

/** `shown` is a line of the report that must count more than none. */
export function describeMessageRound(
  transport: string,
  store: string,
  shown: string,
  unavailable: string | undefined,
): void {
  describeUnless(unavailable, `a short round of chaos with messages through ${transport}`, () => {
    test('handles each committed one once, in order', { timeout: ROUND_TIMEOUT_MS }, async () => {
      const { total, part } = await play(
        `--workload messages --transport ${transport} --store ${store} --duration 5 --count 600 --faults 6 --callers 3`,
      );

      expect(total('Messages committed')).toBeGreaterThanOrEqual(600);
      expect(total('Faults that hit work in flight')).toBeGreaterThanOrEqual(6);
      for (const name of [shown, 'were sent by a separate relay', 'had receipts', 'were delayed'])
        expect(part(name), name).toBeGreaterThan(0);
    });
  });
}
