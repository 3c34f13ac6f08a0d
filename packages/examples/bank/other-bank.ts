import type { Tercet } from 'tercet';
import type { Move } from './accounts.js';

/** Asks the other bank to credit an account, as part of the current transaction. */
export type CreditElsewhere = (move: Move) => Promise<void>;

/** The call broke, or the other bank could not serve it. */
export class OtherBankFailed extends Error {}

export function creditByHttp(tercet: Tercet, otherBank: string): CreditElsewhere {
  return async (move) => {
    const response = await tercet.fetch(`${otherBank}/credits`, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify(move),
    });
    // Reading the body frees the connection.
    await response.arrayBuffer();
  };
}
