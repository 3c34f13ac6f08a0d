import { describe, test } from 'vitest';
import { whyBrokerUnavailable, whyProgramsUnavailable } from './availability.js';
import type { Broker } from './brokers/types.js';

/** Declares a suite that needs installed programs, such as `GALERA_PROGRAMS`. Without them it is reported as skipped. */
export function describeNeeding(programs: readonly string[], name: string, suite: () => void): void {
  describeUnless(whyProgramsUnavailable(programs), name, suite);
}

/** Declares a suite that starts this broker. Without it the suite is reported as skipped. */
export function describeBroker(broker: Broker, name: string, suite: () => void): void {
  describeUnless(whyBrokerUnavailable(broker), name, suite);
}

/** Declares a suite or, given a reason not to, one skipped test that carries the reason to the final report. */
export function describeUnless(reason: string | undefined, name: string, suite: () => void): void {
  if (reason === undefined) describe(name, suite);
  else test(name, ({ skip }) => skip(reason));
}
