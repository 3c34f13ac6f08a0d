export type { MessageTransport } from '../core/messaging/transport.js';
export { Bus, type BusOptions } from './bus.js';
export type { DeadMessage } from './inbox/dead.js';
export type { Message, Subscriber } from './message.js';
export type { CompletedMessage, HistoryOptions } from './outbox/history.js';
export type { PublishOptions } from './outbox/publish.js';
export type { Page, PageOptions } from './paging.js';
export { busDdl } from './schema.js';
export * from './service/index.js';
