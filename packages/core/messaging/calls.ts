// What services ask of the coordinator's queues and message service.

export type MessageCall = { readonly op: 'get'; readonly messageId: string };

export type MessageReply = { readonly op: 'get' };

/** The size of the parts that can be large. */
export function bulkOfCall(_call: MessageCall): number {
  return 0;
}
