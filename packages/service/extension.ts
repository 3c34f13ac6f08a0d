// All that messaging and the integrations may use of a service. Users cannot import it.

// An instance, its transactions and its handlers.
export { bind, bindingOf, declarationsOf, prototypesOf } from './actions/decorator-declarations.js';
export type { CoordinatorLink } from './connection/link.js';
export { refuseFailedResponse } from './failed-response.js';
export { internalsOf } from './internals.js';
export { checkFlag, checkFunction, checkOptionNames } from './options.js';
export { atDeadline, withoutSecrets } from './scopes/calls.js';
export type { ContextStoreFactory } from './scopes/context-store.js';
export type { Frame } from './scopes/context.js';
export type { Service, Storage } from './service.js';
export type { TercetOptions } from './tercet-options.js';
export { Tercet } from './tercet.js';
export { currentTraceparent, SpanKind, type SpanPlan, traced } from './tracing.js';

// Work in the service's own database.
export type { BranchRef } from './barrier/barrier.js';
export { startPurging } from './barrier/purge.js';
export { bookkeeping, BOOKKEEPING_ISOLATION } from './database/bookkeeping.js';
export { type LocalRunner, PutBack, type Returnable, START_WITHIN_MS } from './database/local-runner.js';
export type { AdoptedTransaction, Database, Dialect, LocalTransaction, SqlRunner, SqlValue } from './database/port.js';
export { observeQueues, type QueueReading } from './scheduler/metrics.js';
export type { QueueName } from './scheduler/queue.js';

// The limits that users set.
export type { Gate } from './limits/gate.js';
export { Gates } from './limits/gates.js';
export type { Parked } from './limits/line.js';
export { LIMIT_OPTIONS, type Limits, limitsIn } from './limits/options.js';

// What an ORM's adapter is built from.
export {
  type DataLayerAdapter,
  DEFAULT_POOL_SIZE,
  type DriverPool,
  refuseToEnd,
  type TransactorHost,
  viaPool,
} from './database/driver/adapter.js';
export { anotherDatabase, ended, inTurn, notATransaction, queryIfOpen } from './database/driver/adopt.js';
export type { Callback } from './database/driver/gate.js';
export { linkTo, type MysqlConnection, type QueryOptions } from './database/driver/mysql-link.js';
export { ignore, type IsolationLevel } from './database/driver/session.js';
export { TableNames } from './database/driver/table-names.js';
export { DriverTransaction } from './database/driver/transaction.js';
export type { Library } from './database/libraries.js';
export { NestingLevel } from './database/strays/level.js';
export { type StrayHooks, StrayRouter, withStrays } from './database/strays/router.js';
