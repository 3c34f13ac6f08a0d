import type { AuditedAction } from '../../admin-api/contract.js';
import type { Intent } from './audit.js';
import type { OperatorService } from './operator-service.js';

/** What an input says besides whom it acts on. */
const NOT_FILTERS = ['reason', 'cursor', 'dryRun'];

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

/** Empty if it has no filter. */
export function filterText(input: object): string {
  return Object.entries(input)
    .filter(([name, value]) => !NOT_FILTERS.includes(name) && value !== undefined && value !== false)
    .map(([name, value]) => `${name}=${value}`)
    .join(' ');
}
