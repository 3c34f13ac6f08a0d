// Compares what clients were told with the banks' rows. It shares no code, and so no mistake, with the product.
import type { Violation } from '../violation.js';

/**
 * What one request was told. `refused` speaks for the transfer: its key will never be confirmed. `failed` speaks only
 * for that request, so a repeat of the key may still be confirmed.
 */
export type Answer = 'confirmed' | 'refused' | 'failed' | 'unknown';

export interface Transfer {
  number: string;
  /** The index of the paying bank. The other one is paid. */
  bank: number;
  from: number;
  to: number;
  cents: number;
  /** One for each time that it was sent. */
  answers: Answer[];
  /** What came with each `confirmed` answer that had more to say. */
  results?: string[];
  /** Given an `unknown` answer, what asking by its key said at the end: a status, or `absent`. */
  resolved?: string;
}

/** A confirm writes one: negative for a debit. */
export interface Entry {
  transfer: string;
  account: number;
  cents: number;
}

export interface Books<E extends Entry = Entry> {
  accounts: { id: number; balance: number; frozen: number }[];
  entries: E[];
}

export interface Evidence<T extends Transfer = Transfer, E extends Entry = Entry> {
  accountsPerBank: number;
  openingCents: number;
  transfers: T[];
  banks: Books<E>[];
  /** Transactions in the log that are neither confirmed nor cancelled, or that still have work queued. */
  unfinished: string[];
}

export function isConfirmed({ answers, resolved }: Transfer): boolean {
  return answers.includes('confirmed') || resolved === 'confirmed';
}

/** An entry, with the index of the bank that holds it. */
export type Row<E extends Entry> = E & { bank: number };

/** Names the rule that a transfer's rows break, given whether its client was told that it is confirmed. */
export type RowRules<T, E extends Entry> = (transfer: T, rows: Row<E>[], confirmed: boolean) => string | undefined;

export function check(evidence: Evidence): Violation[] {
  return checkBooks(evidence, brokenByRows);
}

/** What holds however the money is moved, and then `rules`. */
export function checkBooks<T extends Transfer, E extends Entry>(
  evidence: Evidence<T, E>,
  rules: RowRules<T, E>,
): Violation[] {
  return [
    ...checkAccounts(evidence),
    ...checkTransfers(evidence, rules),
    ...evidence.unfinished.map((detail) => ({ rule: 'unfinished in the log', detail })),
  ];
}

function* checkAccounts({ banks, accountsPerBank, openingCents }: Evidence): Generator<Violation> {
  let total = 0;
  for (const [bank, { accounts, entries }] of banks.entries()) {
    const moved = new Map<number, number>();
    for (const { account, cents } of entries) moved.set(account, (moved.get(account) ?? 0) + cents);
    for (const { id, balance, frozen } of accounts) {
      total += balance;
      const expected = openingCents + (moved.get(id) ?? 0);
      const detail = `account ${id} of bank ${bank} has ${balance} and ${frozen} frozen; its entries make ${expected}`;
      if (frozen !== 0) yield { rule: 'money frozen', detail };
      if (balance < 0) yield { rule: 'overdrawn', detail };
      if (balance !== expected) yield { rule: 'balance differs from entries', detail };
    }
  }
  const opening = banks.length * accountsPerBank * openingCents;
  if (total !== opening) yield { rule: 'money not conserved', detail: `${opening} became ${total}` };
}

function* checkTransfers<T extends Transfer, E extends Entry>(
  { transfers, banks }: Evidence<T, E>,
  rules: RowRules<T, E>,
): Generator<Violation> {
  const rowsOf = new Map<string, Row<E>[]>();
  for (const [bank, { entries }] of banks.entries()) {
    for (const entry of entries)
      rowsOf.set(entry.transfer, [...(rowsOf.get(entry.transfer) ?? []), { ...entry, bank }]);
  }
  for (const transfer of transfers) {
    const rows = rowsOf.get(transfer.number) ?? [];
    rowsOf.delete(transfer.number);
    const rule = brokenByAnswers(transfer) ?? rules(transfer, rows, isConfirmed(transfer));
    if (rule) yield { rule, detail: `${JSON.stringify(transfer)} has the rows ${JSON.stringify(rows)}` };
  }
  for (const rows of rowsOf.values()) yield { rule: 'applied but never sent', detail: JSON.stringify(rows) };
}

function brokenByAnswers(transfer: Transfer): string | undefined {
  const { answers, resolved } = transfer;
  const undone = resolved === 'cancelled' || resolved === 'absent';
  if (answers.includes('unknown') && resolved !== 'confirmed' && !undone) return 'outcome never resolved';
  return isConfirmed(transfer) && (answers.includes('refused') || undone) ? 'told both outcomes' : undefined;
}

function brokenByRows(
  { bank, from, to, cents }: Transfer,
  found: Row<Entry>[],
  confirmed: boolean,
): string | undefined {
  if (!confirmed) return found.length > 0 ? 'refused but applied' : undefined;
  const rows = found.map((row) => describeRow(row.bank, row.account, row.cents));
  const expected = [describeRow(bank, from, -cents), describeRow(1 - bank, to, cents)];
  if (rows.some((row) => !expected.includes(row))) return 'applied wrongly';
  if (expected.some((row) => !rows.includes(row))) return 'acknowledged but not applied';
  return rows.length > expected.length ? 'applied more than once' : undefined;
}

function describeRow(bank: number, account: number, cents: number): string {
  return `${cents} on account ${account} of bank ${bank}`;
}
