import { AsyncResource } from 'node:async_hooks';
import { Activity } from '../kit/activity.js';
import { Codec } from '../model/codec/codec.js';
import { TercetError } from '../kit/errors.js';
import type { Actions } from './actions/actions.js';
import { Barrier } from './barrier/barrier.js';
import { CoordinatorLink } from './connection/link.js';
import { Context } from './scopes/context.js';
import { asyncLocalStore } from './scopes/context-store.js';
import { Redirects } from './scopes/redirects.js';
import { LocalRunner } from './database/local-runner.js';
import { hooksOf } from './hooks.js';
import { Lifecycle, type Participation } from './lifecycle.js';
import { Gates } from './limits/gates.js';
import { Payloads } from './values/payloads.js';
import { WORK_CAPACITY, Worker } from './worker/worker.js';
import { Refusals } from './values/refusals.js';
import { Results } from './values/results.js';
import { Sagas } from './sagas/sagas.js';
import { Steps } from './sagas/steps.js';
import type { Service, Storage } from './service.js';
import { resolveTimings } from './settings.js';
import { checkTercetOptions, databaseFor, type TercetOptions, transportsTo } from './tercet-options.js';

interface Instance<Tx> {
  readonly service: Service<Tx>;
  readonly storage: Storage<Tx> | undefined;
  readonly sagas: Sagas<Tx>;
  readonly lifecycle: Lifecycle<Tx>;
}

/** Checks the options of an instance and wires it together. It opens nothing. */
export function assemble<Tx>(options: TercetOptions<Tx>, actions: Actions<Tx>): Instance<Tx> {
  checkTercetOptions(options);
  const { service: name, db, createTables = true, logger } = options;
  const timings = resolveTimings(options);
  const transports = transportsTo(options);
  const hooks = hooksOf(transports);
  const environment = options.environment ?? hooks.environment(logger);
  const database = db === undefined ? undefined : databaseFor(db);
  const strayRules = { setting: options.strayQueries ?? 'warn', database, logger: environment.logger };
  const context = new Context<Tx>((options.context ?? asyncLocalStore)(), strayRules);
  // Work arrives in the async context of whatever last touched the stream, which may be anybody's request.
  const neutral = context.run(undefined, () => new AsyncResource('TercetPhaseTwo'));
  const steps = new Steps<Tx>();
  let participation: Participation<Tx> | undefined;
  const link: CoordinatorLink = new CoordinatorLink(
    {
      ...timings,
      transports,
      needs: options.errors?.length ? ['refusals'] : [],
      openReason: (reason, transactionId) => service.refusals.open(reason, transactionId),
      hello: () => ({
        service: name,
        database: participation?.storage.identity,
        actions: actions.names,
        steps: steps.names,
        externalActions: actions.externalNames,
        externalSteps: steps.externalNames,
        connections: database && Math.min(Math.floor(database.connectionsMax), WORK_CAPACITY),
        hasOutbox: service.outbox && true,
        capacity: lifecycle.takesWork ? WORK_CAPACITY : 0,
      }),
      work: (work, stream) => neutral.runInAsyncScope(() => participation?.worker.take(work, stream)),
    },
    environment,
  );
  const codec = new Codec(options.classes, options.dataClasses);
  const payloads = new Payloads(codec, options.encryption, environment.random);
  const service: Service<Tx> = {
    name,
    timings,
    environment,
    link,
    codec,
    context,
    hooks,
    payloads,
    refusals: new Refusals(options.errors, payloads, environment.logger),
    results: new Results(codec, database?.isRecord?.bind(database)),
    hasToken: options.token !== undefined,
    redirects: new Redirects(options.redirectOrigins, environment.logger),
    activity: new Activity(),
    dependants: new Set(),
    refuseUnlessRunning: () => refuseUnlessRunning(name, lifecycle),
  };
  if (database) {
    const runner = new LocalRunner(database, timings, environment, hooks);
    const storage = { runner, barrier: new Barrier(database.dialect), identity: '' };
    const gates = new Gates(service, storage, createTables);
    participation = { storage, gates, createTables, worker: new Worker(service, storage, actions, steps, gates) };
  }
  const storage = participation?.storage;
  const sagas = new Sagas(service, storage, steps, participation?.worker.workflows);
  const lifecycle: Lifecycle<Tx> = new Lifecycle(service, participation, sagas);
  return { service, storage, lifecycle, sagas };
}

function refuseUnlessRunning<Tx>(service: string, { state }: Lifecycle<Tx>): void {
  if (state === 'running') return;
  const problem =
    state === 'draining'
      ? 'is stopping. Send the request to another instance.'
      : 'is not running. Await tercet.start() first.';
  throw new TercetError('UNAVAILABLE', `Tercet in ${service} ${problem}`);
}
