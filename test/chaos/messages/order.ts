export const TOPICS = ['order.placed', 'order.changed'];
export const CONSUMERS = ['stock', 'ledger'];

/** A message to publish. It is also its own body. */
export interface Note {
  number: string;
  topic: string;
  key?: string;
  delayMs?: number;
  receipts?: boolean;
  /** Whether it names the consumers as required subscribers. */
  required?: boolean;
  /** How many times each consumer throws on it, after writing its effect. */
  throws?: number;
}

/** One business transaction. */
export interface Order {
  /** In the order of their keys, so that transactions do not deadlock. */
  notes: Note[];
  /** Its one message goes through the message service, and not the outbox. */
  viaService: boolean;
  /** It throws after it has published. */
  rollsBack: boolean;
}
