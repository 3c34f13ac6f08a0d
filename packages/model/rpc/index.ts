// What participants and coordinators say to each other, on any transport.
export * from './features.js';
export type * from './replies.js';
export * from './requests.js';
export type * from './stream.js';
export * from './workflow.js';
