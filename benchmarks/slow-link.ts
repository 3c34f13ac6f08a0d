// A process that stands between a coordinator and its log, and makes each round trip longer.
import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import { LOOPBACK } from '../test/support/ports.js';
import type { Address } from './http.js';
import { announce, readSettings } from './program.js';

export interface SlowLinkSettings {
  readonly target: Address;
  readonly delayMs: number;
}

const { target, delayMs } = readSettings<SlowLinkSettings>();
const server = createServer({ noDelay: true }, (client) => {
  const upstream = connect({ ...target, noDelay: true });
  client.on('data', (chunk) => setTimeout(() => upstream.write(chunk), delayMs));
  client.on('close', () => setTimeout(() => upstream.destroy(), delayMs));
  client.on('error', () => upstream.destroy());
  upstream.on('error', () => client.destroy()).pipe(client);
});
await once(server.listen(0, LOOPBACK), 'listening');
await announce({ host: LOOPBACK, port: (server.address() as AddressInfo).port });
