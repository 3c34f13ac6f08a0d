import type { IncomingMessage } from 'node:http';
import type { Knex } from 'knex';
import { type ErrorCode, type Tercet, TercetError } from 'tercet';
import { z } from 'zod';
import { type Accounts, listAccounts, Refusal } from './accounts.js';
import { type Answer, BadRequest, readJson } from './http.js';
import { OtherBankFailed } from './other-bank.js';
import type { Transfers } from './transfers.js';

/** Far below the largest integer that a JavaScript number holds exactly. */
const CENTS_MAX = 1_000_000_000_000;

// One letter case, because MySQL would take "Alice" for "alice" and the others would not.
const name = z.string().regex(/^[a-z0-9-]{1,40}$/, 'expected 1 to 40 of a-z, 0-9 and -');
const cents = z.int().min(1).max(CENTS_MAX);
export const moveSchema = z.strictObject({ account: name, cents });
const transferSchema = z.strictObject({ number: name, from: name, to: name, cents });

const STATUS_OF: Partial<Record<ErrorCode, number>> = {
  INVALID_ARGUMENT: 400,
  NO_TRANSACTION: 400,
  CONFLICT: 409,
  TRANSACTION_CANCELLED: 422,
  CALL_FAILED: 502,
  UNAVAILABLE: 503,
  OUTCOME_UNKNOWN: 504,
};

export interface Bank {
  db: Knex;
  tercet: Tercet;
  accounts: Accounts;
  transfers: Transfers;
}

/** There is no authentication here: a real bank checks the customer, and lets only the other bank post credits. */
export function answer(bank: Bank, request: IncomingMessage): Promise<Answer> {
  return route(bank, request).catch(explain);
}

async function route({ db, tercet, accounts, transfers }: Bank, request: IncomingMessage): Promise<Answer> {
  const target = `${request.method} ${request.url}`;
  if (target === 'GET /accounts') return { status: 200, body: await listAccounts(db) };

  if (target === 'POST /transfers' || target === 'POST /root-transfers') {
    const transfer = await readJson(request, transferSchema);
    await (target === 'POST /transfers' ? transfers.send(transfer) : transfers.sendAsRoot(transfer));
    return { status: 200, body: { confirmed: transfer } };
  }

  if (target === 'POST /credits') {
    const move = await readJson(request, moveSchema);
    await tercet.join(request.headers, () => accounts.credit(move));
    return { status: 200, body: { reserved: move } };
  }

  const key = /^GET \/transfers\/([a-z0-9-]{1,40})$/.exec(target)?.[1];
  const found = key && (await tercet.status({ key }));
  return found ? { status: 200, body: found } : { status: 404, body: { error: 'not found' } };
}

async function explain(error: unknown): Promise<Answer> {
  if (error instanceof BadRequest) return { status: 400, body: { error: error.message } };
  if (error instanceof Refusal) return { status: 422, body: { error: error.message } };
  if (error instanceof OtherBankFailed) return { status: 502, body: { error: error.message } };
  if (!(error instanceof TercetError)) {
    console.error(error);
    return { status: 500, body: { error: "internal error: see the bank's log" } };
  }
  const { code, message, response } = error;
  const theirs = (await response?.json().catch(() => undefined)) as { error?: string } | undefined;
  const status = response?.status === 422 ? 422 : (STATUS_OF[code] ?? 500);
  return { status, body: { code, error: theirs?.error ? `the other bank says: ${theirs.error}` : message } };
}
