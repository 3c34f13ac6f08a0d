import type { Activity } from '../kit/activity.js';
import type { Codec } from '../model/codec/codec.js';
import type { Environment } from '../kit/environment.js';
import type { Ref } from '../model/rpc/index.js';
import type { Barrier } from './barrier/barrier.js';
import type { CoordinatorLink } from './connection/link.js';
import type { Context } from './scopes/context.js';
import type { Outbox } from './scopes/on-settled.js';
import type { Redirects } from './scopes/redirects.js';
import type { LocalRunner } from './database/local-runner.js';
import type { TestHooks } from './hooks.js';
import type { Payloads } from './values/payloads.js';
import type { Refusals } from './values/refusals.js';
import type { Results } from './values/results.js';
import type { CommittedStarts } from './sagas/committed-starts.js';
import type { Timings } from './settings.js';

/** What everything in one Tercet instance shares. */
export interface Service<Tx> {
  readonly name: string;
  readonly timings: Timings;
  readonly environment: Environment;
  /** For messages and the service's own database. What goes into a transaction's log takes `payloads`. */
  readonly codec: Codec;
  readonly payloads: Payloads;
  readonly results: Results;
  readonly refusals: Refusals;
  readonly context: Context<Tx>;
  readonly link: CoordinatorLink;
  /** It proves its name to the coordinator, so services are meant to be kept apart. */
  readonly hasToken: boolean;
  readonly redirects: Redirects;
  /** They do nothing unless the coordinator is the test kit's. */
  readonly hooks: TestHooks;
  /** The transactions and joins in progress. */
  readonly activity: Activity;
  /** What has been started on this instance, such as a bus. `stop` stops these first. */
  readonly dependants: Set<{ stop(): Promise<void> }>;
  /** Set when a bus first starts. It outlasts a stop, since what it takes waits for any instance's bus. */
  outbox?: Outbox<Tx>;
  /** Set when a service that has a database defines its first saga. */
  starts?: CommittedStarts<Tx>;
  /** Throws unless it is started and not stopping. */
  refuseUnlessRunning(): void;
}

/** The service's database. */
export interface Storage<Tx> {
  readonly runner: LocalRunner<Tx>;
  readonly barrier: Barrier;
  /** Known once started. */
  identity: string;
}

/** Makes a request about a transaction that may be a saga whose start is committed, and not yet in the log. */
export function orOnItsWay<Tx, T>(
  { starts }: Service<Tx>,
  ref: Ref,
  where: 'here' | 'anywhere',
  ask: () => Promise<T>,
): Promise<T> {
  return starts ? starts.orOnItsWay(ref, where, ask) : ask();
}

/** Whether the running code holds the only write lock of the database, so that nothing it waits for could write. */
export function blocksOwnDatabase<Tx>({ context }: Service<Tx>, storage: Storage<Tx> | undefined): boolean {
  return storage?.runner.database.dialect === 'sqlite' && context.inSubscriber;
}
