import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { BrokerOptions } from './types.js';

export type JavaBroker = 'kafka' | 'rocketmq';

/** The folder that holds the broker's jars, if there is one. `.ci/install-jars` fills the default. */
export function findJars(broker: JavaBroker): string | undefined {
  const variable = `TERCET_TEST_${broker.toUpperCase()}_LIB`;
  const chosen = process.env[variable];
  if (chosen && !existsSync(chosen)) throw new Error(`${variable} is set to ${chosen}, which does not exist.`);
  const folder = chosen || `/opt/tercet-${broker}/lib`;
  return existsSync(folder) ? folder : undefined;
}

/** What goes between `java` and the main class. All that the JVM writes stays in `directory`. */
export function javaArgs(broker: JavaBroker, directory: string, { sustained }: BrokerOptions = {}): string[] {
  const jars = findJars(broker);
  if (!jars) throw new Error(`The jars of ${broker} are not installed. Run ".ci/install-jars ${broker}".`);
  return [
    ...(sustained ? ['-Xmx1g'] : ['-Xmx512m', '-XX:TieredStopAtLevel=1']),
    '-XX:+UseSerialGC',
    '-XX:-UsePerfData',
    '-Djava.net.preferIPv4Stack=true',
    `-Djava.io.tmpdir=${directory}`,
    `-Duser.home=${directory}`,
    ...['-cp', join(jars, '*')],
  ];
}
