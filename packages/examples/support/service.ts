import type { Knex } from 'knex';
import type { Tercet } from 'tercet';
import type { BusOptions } from 'tercet/messaging';

/** What a service's process has made before the example's own code runs. */
export interface Service {
  db: Knex;
  /** Not yet started. */
  tercet: Tercet;
  /** The broker's transport, if there is one, and timings. */
  busOptions: BusOptions;
}

export interface Running {
  stop(): Promise<void>;
}

/** Starts the parts in order. They stop in reverse. */
export async function startAll(...parts: (Running & { start(): Promise<void> })[]): Promise<Running> {
  for (const part of parts) await part.start();
  return {
    async stop(): Promise<void> {
      for (const part of parts.toReversed()) await part.stop();
    },
  };
}
