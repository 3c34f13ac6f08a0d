import type { Environment, Logger } from '../kit/environment.js';
import { systemEnvironment } from '../kit/system.js';
import type { Transport } from '../model/rpc/transport.js';
import type { SqlDialect } from '../sql/dialect.js';
import type { HandlerSetting } from './actions/handler.js';
import type { LocalRun } from './database/local-runner.js';

export interface TryCall {
  readonly service: string;
  readonly action: string;
  readonly transactionId: string;
}

export interface StepCall {
  readonly service: string;
  /** The name under which it is offered. */
  readonly step: string;
  readonly isExternal: boolean;
}

/** Every place where the test kit can watch an instance or step in. */
export interface TestHooks {
  environment(logger: Logger | undefined): Environment;
  /** How the bus speaks to the database, and so whose clock it goes by. */
  busDialect(dialect: SqlDialect): SqlDialect;
  /** Whether steps and actions wait for their `concurrency` and `rate`. */
  keepsLimits(): boolean;
  /** Around a try whose branch is logged, with its barrier and its commit. */
  aroundTry<T>(call: TryCall, body: () => Promise<T>): Promise<T>;
  /** Around a local transaction, with its wait for a connection and its reruns. */
  aroundLocalRun<T>(run: LocalRun, body: () => Promise<T>): Promise<T>;
  /** Around the user's own try, confirm, cancel or compensation, inside its local transaction. */
  aroundHandler(setting: HandlerSetting<unknown>, body: () => unknown): unknown;
  /** Around the user's own run of a saga's step. */
  aroundStep(call: StepCall, body: () => unknown): unknown;
  /** Around what makes a workflow's record. `place` is the same in every run that has gone the same way. */
  aroundRecord(place: string, make: () => unknown): unknown;
}

/** The test kit's coordinator brings its hooks along. */
export interface HookedTransport extends Transport {
  readonly testHooks?: TestHooks;
}

const NO_HOOKS: TestHooks = {
  environment: systemEnvironment,
  busDialect: (dialect) => dialect,
  keepsLimits: () => true,
  aroundTry: (_call, body) => body(),
  aroundLocalRun: (_run, body) => body(),
  aroundHandler: (_setting, body) => body(),
  aroundStep: (_call, body) => body(),
  aroundRecord: (_place, make) => make(),
};

export function hooksOf(coordinators: readonly HookedTransport[]): TestHooks {
  return coordinators.find((coordinator) => coordinator.testHooks)?.testHooks ?? NO_HOOKS;
}
