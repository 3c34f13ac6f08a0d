import { setting } from '../settings.js';

export interface Authorization {
  /** Chosen by the shop, so that it can void an authorization whose answer it never got. */
  reference: string;
  card: string;
  cents: number;
}

/** Another company's API. Each call is safe to repeat. */
export abstract class CardProvider {
  abstract authorize(authorization: Authorization, signal: AbortSignal): Promise<'approved' | 'declined'>;
  /** Takes up to what was authorized, and frees the rest. */
  abstract capture(reference: string, cents: number, signal: AbortSignal): Promise<void>;
  /** Succeeds if there is nothing to void. */
  abstract void(reference: string, signal: AbortSignal): Promise<void>;
}

/** The provider takes no part in the transaction, so this uses the plain `fetch`. */
export class HttpCardProvider extends CardProvider {
  readonly #url = setting('CARD_PROVIDER_URL');

  async authorize(authorization: Authorization, signal: AbortSignal): Promise<'approved' | 'declined'> {
    return (await this.#post('authorize', authorization, signal)) === 'approved' ? 'approved' : 'declined';
  }

  async capture(reference: string, cents: number, signal: AbortSignal): Promise<void> {
    await this.#post('capture', { reference, cents }, signal);
  }

  async void(reference: string, signal: AbortSignal): Promise<void> {
    await this.#post('void', { reference }, signal);
  }

  async #post(operation: string, body: object, signal: AbortSignal): Promise<string> {
    const response = await fetch(`${this.#url}/${operation}`, { method: 'POST', body: JSON.stringify(body), signal });
    if (!response.ok) throw new Error(`The card provider answered ${operation} with ${response.status}.`);
    return response.text();
  }
}
