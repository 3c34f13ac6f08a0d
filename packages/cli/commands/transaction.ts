import type { ActionOn, TransactionRow, TransactionSearch } from '../../admin-api/contract.js';
import { listText } from '../tx-text.js';
import { adminClient } from './client.js';
import type { ActionFlags, AdminFlags, SearchFlags } from './flags.js';
import { printResult } from './output.js';
import { printSearch } from './paging.js';

export type TransactionFilters = Pick<TransactionSearch, 'key' | 'service' | 'status' | 'stuck' | 'kind'> & {
  readonly id?: string;
};

export async function search(flags: SearchFlags & TransactionFilters): Promise<void> {
  const { id: transactionId, key, service, status, stuck, kind } = flags;
  const call = await adminClient(flags);
  await printSearch(flags, {
    name: 'transactions',
    fetch: (page) => call('searchTransactions', { transactionId, key, service, status, stuck, kind, ...page }),
    // With no limit it has no footer, which would be that of "tx list".
    text: (rows: TransactionRow[]) => listText(rows, Infinity),
  });
}

export async function change(
  route: Exclude<ActionOn<'transactionId'>, 'extendHold' | 'resolveBranch'>,
  transactionId: string,
  flags: ActionFlags,
): Promise<void> {
  const call = await adminClient(flags);
  printResult(flags, await call(route, { transactionId, reason: flags.reason }));
}

export async function extend(transactionId: string, holdMs: number, flags: ActionFlags): Promise<void> {
  const call = await adminClient(flags);
  printResult(flags, await call('extendHold', { transactionId, holdMs, reason: flags.reason }));
}

export async function resolve(
  transactionId: string,
  position: string,
  flags: AdminFlags & { reason: string },
): Promise<void> {
  const call = await adminClient(flags);
  printResult(flags, await call('resolveBranch', { transactionId, position, reason: flags.reason }));
}
