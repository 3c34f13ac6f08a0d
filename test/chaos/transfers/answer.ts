import { TercetError } from 'tercet';
import { tercet } from '../service.js';

export class Refusal extends Error {}

/** One of the checker's `Answer`s, and then the cause. */
export function answerFor(error: unknown): string {
  const code = error instanceof TercetError ? error.code : undefined;
  if (code === 'OUTCOME_UNKNOWN') return `unknown ${String(error)}`;
  return `${error instanceof Refusal || code === 'TRANSACTION_CANCELLED' ? 'refused' : 'failed'} ${String(error)}`;
}

export async function statusOf(key: string): Promise<string> {
  return (await tercet.status({ key }))?.status ?? 'absent';
}
