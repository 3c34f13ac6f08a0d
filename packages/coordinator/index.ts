export { Coordinator, type CoordinatorOptions } from './coordinator.js';
