// What participants and coordinators say to each other, on any transport.
export type * from './messages/replies.js';
export * from './messages/requests.js';
export type * from './messages/stream.js';
