export { checkAction } from './checker/check-action.js';
export { crashPoint } from './checker/crash-point.js';
export { CheckFailure } from './checker/failure.js';
export type { CheckOptions, CheckProgress, CheckReport, ServiceUnderCheck } from './checker/types.js';
export type { Fault, FaultTarget, Hold } from './coordinator/faults.js';
export { TestCoordinator, type TestCoordinatorOptions } from './coordinator/test-coordinator.js';
