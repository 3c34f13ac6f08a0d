// Calls to the coordinator about messages.
import { hasCode } from '../kit/errors.js';
import { checkCall, isMessageId } from '../model/message/call-checks.js';
import type { MessageCall, MessageReply } from '../model/message/calls.js';
import type { CoordinatorLink } from '../service/extension.js';

/** Under the longest that a coordinator holds a request, and long enough that an idle service costs it little. */
export const POLL_WAIT_MS = 25_000;

/** Makes one call about messages. It is checked here too, since the wire cannot carry a value of the wrong type. */
export async function ask<Call extends MessageCall>(
  link: CoordinatorLink,
  call: Call,
  waitMs = 0,
): Promise<MessageReply<Call['op']>> {
  checkCall(call);
  return await link.request({ op: 'messaging', call, waitMs });
}

/**
 * Tells the message service that a consumer has handled a message. It resolves too if there is nothing to acknowledge,
 * as when the record has been purged, so a rejection is always worth another try.
 */
export async function acknowledgeMessage(link: CoordinatorLink, messageId: string, service: string): Promise<void> {
  if (!isMessageId(messageId)) return;
  try {
    await ask(link, { op: 'acknowledge', messageId, service });
  } catch (error) {
    if (!hasCode(error, 'NOT_FOUND') && !hasCode(error, 'CONFLICT')) throw error;
  }
}
