import { setMaxListeners } from 'node:events';
import { Engine } from '../coordinator/engine.js';
import { serveGrpc } from '../coordinator/servers/grpc/server.js';
import type { Listener } from '../coordinator/servers/listener.js';
import { logAt } from '../coordinator/store/index.js';
import { messageOf, TercetError } from '../kit/errors.js';
import { systemEnvironment } from '../kit/system.js';
import type { Address } from '../protocol/address.js';
import { Mismatch } from './expect.js';
import { Hooks } from './hooks.js';
import { Waits } from './waits.js';
import { Tap } from './tap.js';
import { TestService } from './test-service.js';
import { type Check, Trial } from './trial.js';

const SETTINGS = { retryBaseMs: 20, retryCapMs: 200, recoveryIntervalMs: 50, drainMs: 100 };
const SILENT = { info() {}, warn() {}, error() {} };

/** The test service, once it has been told where the coordinator is. */
export interface Subject {
  readonly url: string;
  /** What it has printed since this was last called. */
  takeOutput?(): string;
  stop?(): Promise<void>;
}

export interface RunOptions {
  readonly checks: readonly Check[];
  readonly listen: Address;
  readonly timeoutMs: number;
  /** How long a request that ought to be blocked gets to go wrong. */
  readonly chanceMs?: number;
  /** Ends the run, which throws its reason. */
  readonly signal?: AbortSignal;
  start(coordinator: string): Promise<Subject>;
}

export interface Failure {
  readonly expected: string;
  readonly happened: string;
  /** What the coordinator refused as malformed meanwhile. */
  readonly complaint?: string;
  readonly output?: string;
}

export interface Result {
  readonly check: Check;
  readonly failure?: Failure;
}

/** Runs the checks one at a time. Throws `UNAVAILABLE` if the service does not come up, or goes away. */
export async function* runChecks(options: RunOptions): AsyncGenerator<Result> {
  const environment = systemEnvironment(SILENT);
  const engine = new Engine(logAt('sqlite::memory:'), SETTINGS, environment);
  const tap = new Tap(engine);
  const hooks = new Hooks();
  const ended = new AbortController();
  const over = AbortSignal.any([ended.signal, ...(options.signal ? [options.signal] : [])]);
  setMaxListeners(0, over);
  let listener: Listener | undefined;
  let subject: Subject | undefined;
  try {
    await engine.start();
    await hooks.start(SILENT);
    listener = await serveGrpc(tap, options.listen, environment);
    subject = await options.start(listener.address);
    const waits = new Waits(options.timeoutMs, over, options.chanceMs);
    const trial = new Trial(tap, new TestService(subject.url, waits), waits, hooks);
    for (const check of options.checks) {
      await awaitService(trial, listener.address, subject);
      subject.takeOutput?.();
      const failure = await check.run(trial).then(() => undefined, failureOf);
      over.throwIfAborted();
      yield { check, failure: failure && { ...failure, complaint: tap.complaint, output: subject.takeOutput?.() } };
      tap.reset();
    }
  } finally {
    ended.abort(new Error('The run is over.'));
    hooks.stop();
    await subject?.stop?.();
    await engine.stop();
    await listener?.close();
  }
}

async function awaitService(trial: Trial, coordinator: string, subject: Subject): Promise<void> {
  const { service, waits, tap } = trial;
  let lastTrouble: string | undefined;
  const isServing = (): Promise<boolean> =>
    service.post('effects', { url: 'none' }).then(
      () => true,
      (error: unknown) => ((lastTrouble = messageOf(error)), false),
    );
  try {
    await trial.stream();
    await waits.until('it to serve HTTP', isServing);
  } catch (error) {
    waits.over.throwIfAborted();
    const problem = `The test service must connect to ${coordinator} and serve ${subject.url}. ${lastTrouble ?? messageOf(error)}.`;
    throw new TercetError('UNAVAILABLE', [problem, tap.complaint, subject.takeOutput?.()].filter(Boolean).join('\n'));
  }
}

function failureOf(error: unknown): Failure {
  if (error instanceof Mismatch) return { expected: error.expected, happened: error.happened };
  return { expected: 'the check to reach its end', happened: messageOf(error) };
}
