import type { AuditedAction } from '../../admin-api/contract.js';
import { filterText } from '../../admin-api/wording.js';
import type { Intent } from './audit.js';
import type { OperatorService } from './operator-service.js';

/** What the audit log is to say of an action, with its target's business key, which may not outlive the action. */
export async function intentOf(
  { stores, messages }: Pick<OperatorService, 'stores' | 'messages'>,
  action: AuditedAction,
  input: Readonly<Record<string, unknown>>,
  actor: string,
): Promise<Intent> {
  const { transactionId, messageId, queue, service, schedule, reason, key } = input as Record<
    string,
    string | undefined
  >;
  const intent = { actor, action, reason };
  if (/Transactions$|Letters$/.test(action)) return { ...intent, key, target: filterText(input) || 'all' };
  if (transactionId !== undefined) {
    const { transactions } = await stores.searches.search({ transactionId, limit: 1 });
    return { ...intent, target: transactionId, key: transactions[0]?.key };
  }
  if (messageId !== undefined)
    return { ...intent, target: messageId, key: (await messages.read(messageId))?.businessKey };
  return { ...intent, target: queue ?? (schedule === undefined ? (service ?? '') : `${service}/${schedule}`) };
}
