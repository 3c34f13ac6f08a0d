export type { ValueClass } from '../model/codec/codec.js';
export type { Logger } from '../kit/environment.js';
export { type ErrorCode, PermanentError, type Reason, TercetError } from '../kit/errors.js';
export { RetryLater } from '../kit/retry-later.js';
export type { Ref, Status } from '../model/rpc/index.js';
export type { TlsOptions } from '../protocol/credentials.js';
export type { ActionHandlers, ActionOptions } from './actions/action-types.js';
export { barrierDdl } from './barrier/schema.js';
export type { Database } from './database/port.js';
export type {
  CancelOptions,
  ConfirmOptions,
  Extended,
  ExtendOptions,
  StepStatus,
  TransactionStatus,
} from './scopes/decisions.js';
export { Tcc } from './actions/decorator.js';
export type { EncryptionKey, EncryptionOptions } from './values/encryption.js';
export type { BranchInfo } from './actions/handler.js';
export type { Limits } from './limits/options.js';
export { limitsDdl } from './limits/table.js';
export type { Prepared, PrepareOptions, TransactionOptions } from './scopes/initiator.js';
export type { SettledMessage, SettledTopics } from './scopes/on-settled.js';
export type { ScheduleOptions } from './sagas/schedule.js';
export type { SignalResult } from './sagas/signal.js';
export type {
  RetryPolicy,
  Saga,
  SagaOptions,
  SagaStartOptions,
  SagaStartWithTxOptions,
  SagaStep,
  SagaWaitOptions,
  StepHandlers,
} from './sagas/types.js';
export type {
  Flow,
  FlowHold,
  FlowSignalOptions,
  FlowStepOptions,
  FlowTransactionOptions,
  StepHandle,
  Undoing,
  WorkflowOptions,
} from './workflows/types.js';
export { Tercet } from './tercet.js';
export type { TercetOptions } from './tercet-options.js';
