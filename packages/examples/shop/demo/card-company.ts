import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import type { Authorization, CardProvider } from '../payment/card-provider.js';

export const DECLINED_CARD = 'card-declined';

/** The card provider's side, in memory. */
export class CardCompany implements CardProvider {
  /** By reference. */
  readonly charges = new Map<string, { cents: number; status: 'authorized' | 'captured' }>();

  authorize({ reference, card, cents }: Authorization): Promise<'approved' | 'declined'> {
    if (card === DECLINED_CARD) return Promise.resolve('declined');
    if (!this.charges.has(reference)) this.charges.set(reference, { cents, status: 'authorized' });
    return Promise.resolve('approved');
  }

  capture(reference: string, cents: number): Promise<void> {
    const charge = this.charges.get(reference);
    if (!charge || cents > charge.cents) return Promise.reject(new Error(`${reference} is not authorized for that`));
    this.charges.set(reference, { cents, status: 'captured' });
    return Promise.resolve();
  }

  void(reference: string): Promise<void> {
    if (this.charges.get(reference)?.status === 'captured')
      return Promise.reject(new Error(`${reference} is captured`));
    this.charges.delete(reference);
    return Promise.resolve();
  }

  /** Serves until the process ends, and gives its URL. */
  async listen(): Promise<string> {
    const server = createServer((request, response) => {
      this.#answer(request).then(
        (answer) => response.end(answer ?? ''),
        () => response.writeHead(409).end(),
      );
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  }

  async #answer(request: IncomingMessage): Promise<string | void> {
    const body = (await json(request)) as Authorization;
    if (request.url === '/authorize') return this.authorize(body);
    if (request.url === '/capture') return this.capture(body.reference, body.cents);
    if (request.url === '/void') return this.void(body.reference);
    throw new Error('no such operation');
  }
}
