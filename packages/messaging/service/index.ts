export type { MessageState } from '../../core/messaging/record.js';
export type { CheckBackAnswer } from './checker.js';
export { MessageService } from './message-service.js';
export type {
  MessageInfo,
  MessagePage,
  MessageQuery,
  MessageServiceOptions,
  NewMessage,
  StoredMessage,
} from './types.js';
