// What a workload gives to the supervision, the faults and the report that all of them share.
import type { Cluster } from './cluster.js';
import type { Random } from './random.js';
import type { Violation } from './violation.js';

export interface Workload {
  coordinators: number;
  /** Starts its services in the cluster, and then its callers. */
  start(cluster: Cluster, options: LoadOptions): Promise<Load>;
}

export interface LoadOptions {
  random: Random;
  callersPerInstance: number;
  /** Leaves out whatever could give a caller an error with no fault to excuse it. */
  gentle: boolean;
}

export interface Load {
  /** How many transfers or messages have gone all the way. */
  readonly completed: number;
  /** Every answer that a healthy system would not have given, by its text with the numbers left out. */
  readonly errors: Map<string, number>;
  /** Whether the run must go on, to reach something that it is meant to cover. Throws if it never can. */
  wantsMore?(): boolean;
  stop(): Promise<void>;
  /** With the load and the faults over, lets the system finish its work, and checks the rows on every node. */
  audit(waitUntil: WaitUntil): Promise<Findings>;
}

/** False if the time for settling ran out first. */
export type WaitUntil = (condition: () => Promise<boolean>) => Promise<boolean>;

export interface Findings {
  totals: Total[];
  violations: Violation[];
}

export interface Total {
  name: string;
  count: number;
  parts: [string, number][];
}
