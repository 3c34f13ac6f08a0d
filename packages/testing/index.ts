export { checkAction } from './checker/check-action.js';
export {
  checkWorkflow,
  type WorkflowCheckOptions,
  type WorkflowCheckReport,
  type WorkflowUnderCheck,
} from './checker/check-workflow.js';
export { crashPoint } from './checker/crash-point.js';
export { CheckFailure } from './checker/failure.js';
export type { CheckOptions, CheckProgress, CheckReport, ServiceUnderCheck } from './checker/types.js';
export type { Fault, FaultTarget, Hold } from './coordinator/faults.js';
export { TestCoordinator, type TestCoordinatorOptions } from './coordinator/test-coordinator.js';
export { replayHistory, saveHistory } from './history.js';
export { withoutTransactions } from './without-transactions.js';
