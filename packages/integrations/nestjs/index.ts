export { Join } from './join.js';
export { TercetModule, type TercetModuleAsyncOptions, type TercetModuleOptions } from './module.js';
export { Subscribe } from './subscribe.js';
