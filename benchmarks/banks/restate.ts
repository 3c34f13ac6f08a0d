// A saga as a Restate handler in bank A. Restate may repeat a step, so each is behind a barrier.
import { once } from 'node:events';
import { createServer } from 'node:http2';
import type { AddressInfo } from 'node:net';
import { type Context, createEndpointHandler, service } from '@restatedev/restate-sdk';
import { LOOPBACK } from '../../test/support/ports.js';
import { type Address, exchange, post } from '../http.js';
import type { Bank, Participant, Transfer } from './bank.js';
import { createMarks, type MarkedStep } from './marks.js';

const CREATED = 201;

// The SDK needs this, which Node has from version 22.
Object.assign(Promise, {
  withResolvers() {
    const resolvers = {};
    const promise = new Promise((resolve, reject) => Object.assign(resolvers, { resolve, reject }));
    return { promise, ...resolvers };
  },
});

export async function restateBank(bank: Bank, payee: Address, admin: Address): Promise<Participant> {
  const marks = await createMarks(bank);

  async function move(context: Context, { key: gid, from, to, amount }: Transfer): Promise<void> {
    const debit: MarkedStep = { gid, side: 'debit', from, to, amount };
    await context.run('withdraw', () => marks.runStep(debit));
    try {
      await context.run('deposit', () => post(payee, '/deposit', { ...debit, side: 'credit' }));
    } catch (error) {
      await context.run('refund', () => marks.compensateStep(debit));
      throw error;
    }
  }

  const services = [service({ name: 'bank', handlers: { move } })];
  const server = createServer(createEndpointHandler({ services, logger: () => undefined }));
  await once(server.listen(0, LOOPBACK), 'listening');
  const uri = `http://${LOOPBACK}:${(server.address() as AddressInfo).port}`;
  const { status, text } = await exchange(admin, '/deployments', { uri }, { 'content-type': 'application/json' });
  if (status !== CREATED) throw new Error(`Restate refused the bank with ${status}: ${text}`);
  return { routes: {} };
}
