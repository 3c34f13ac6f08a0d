import type { Status } from '../../core/messages.js';
import { callOnce } from '../../protocol/grpc-unary.js';
import { neutraliseLines } from './terminal.js';
import { detailText, listText } from './tx-text.js';

const CALL_TIMEOUT_MS = 10_000;

export interface TxFlags {
  readonly coordinator: string;
  readonly json?: boolean;
}

export interface ListFlags extends TxFlags {
  readonly status?: Status;
  readonly stuck?: boolean;
  readonly limit: number;
  readonly before?: string;
}

export async function list({ coordinator, json, status, stuck, limit, before }: ListFlags): Promise<void> {
  const request = { op: 'list', status, stuckOnly: stuck, limit, before } as const;
  const { transactions } = await callOnce(coordinator, request, CALL_TIMEOUT_MS);
  console.log(json ? jsonText(transactions) : listText(transactions, limit));
}

export async function show(transactionId: string, { coordinator, json }: TxFlags): Promise<void> {
  const detail = await callOnce(coordinator, { op: 'show', transactionId }, CALL_TIMEOUT_MS);
  console.log(json ? jsonText(detail) : detailText(detail, Date.now()));
}

function jsonText(value: unknown): string {
  return neutraliseLines(JSON.stringify(value, undefined, 2));
}
