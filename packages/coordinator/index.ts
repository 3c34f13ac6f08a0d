export { Coordinator } from './coordinator.js';
export type { CoordinatorOptions } from './options.js';
