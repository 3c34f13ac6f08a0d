// Compares what clients were told with the banks' rows. It imports nothing, so it shares no mistake with the product.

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
  /** Given an `unknown` answer, what asking by its key said at the end: a status, or `absent`. */
  resolved?: string;
}

/** A confirm writes one: negative for a debit. */
export interface Entry {
  transfer: string;
  account: number;
  cents: number;
}

export interface Books {
  accounts: { id: number; balance: number; frozen: number }[];
  entries: Entry[];
}

export interface Evidence {
  accountsPerBank: number;
  openingCents: number;
  transfers: Transfer[];
  banks: Books[];
  /** Transactions in the log that are neither confirmed nor cancelled, or that still have work queued. */
  unfinished: string[];
}

export interface Violation {
  rule: string;
  detail: string;
}

export function isConfirmed({ answers, resolved }: Transfer): boolean {
  return answers.includes('confirmed') || resolved === 'confirmed';
}

export function check(evidence: Evidence): Violation[] {
  return [
    ...checkAccounts(evidence),
    ...checkTransfers(evidence),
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

function* checkTransfers({ transfers, banks }: Evidence): Generator<Violation> {
  const rowsOf = new Map<string, string[]>();
  for (const [bank, { entries }] of banks.entries()) {
    for (const { transfer, account, cents } of entries) {
      rowsOf.set(transfer, [...(rowsOf.get(transfer) ?? []), describeRow(bank, account, cents)]);
    }
  }
  for (const transfer of transfers) {
    const rows = rowsOf.get(transfer.number) ?? [];
    rowsOf.delete(transfer.number);
    const rule = brokenRule(transfer, rows);
    if (rule) yield { rule, detail: `${JSON.stringify(transfer)} has the rows [${rows.join('; ')}]` };
  }
  for (const [number, rows] of rowsOf)
    yield { rule: 'applied but never sent', detail: `${number}: ${rows.join('; ')}` };
}

function brokenRule(transfer: Transfer, rows: string[]): string | undefined {
  const { bank, from, to, cents, answers, resolved } = transfer;
  const undone = resolved === 'cancelled' || resolved === 'absent';
  if (answers.includes('unknown') && resolved !== 'confirmed' && !undone) return 'outcome never resolved';
  if (!isConfirmed(transfer)) return rows.length > 0 ? 'refused but applied' : undefined;
  if (answers.includes('refused') || undone) return 'told both outcomes';

  const expected = [describeRow(bank, from, -cents), describeRow(1 - bank, to, cents)];
  if (rows.some((row) => !expected.includes(row))) return 'applied wrongly';
  if (expected.some((row) => !rows.includes(row))) return 'acknowledged but not applied';
  return rows.length > expected.length ? 'applied more than once' : undefined;
}

function describeRow(bank: number, account: number, cents: number): string {
  return `${cents} on account ${account} of bank ${bank}`;
}
