// grpc-js never destroys a socket that is still connecting, or whose peer is frozen, and such a socket keeps the
// process alive. It does pass a resolver's address to net.connect as it is, so ours adds an abort signal.
import { type ChannelOptions, Client, experimental } from '@grpc/grpc-js';
import { serverNameOptions } from '../kit/server-name.js';
import { type Address, formatAddress } from './address.js';
import type { Proof } from './credentials.js';
import { CONNECTION_OPTIONS } from './grpc-options.js';

const SCHEME = 'tercet';
const SOCKET_OPTION = 'tercet.socket';

class SocketResolver implements experimental.Resolver {
  readonly #listener: experimental.ResolverListener;
  readonly #socket: Address;
  #resolved = false;

  constructor(_target: experimental.GrpcUri, listener: experimental.ResolverListener, options: ChannelOptions) {
    this.#listener = listener;
    this.#socket = options[SOCKET_OPTION] as Address;
  }

  static getDefaultAuthority(target: experimental.GrpcUri): string {
    return target.path;
  }

  updateResolution(): void {
    if (this.#resolved) return;
    this.#resolved = true;
    process.nextTick(() => this.#listener({ ok: true, value: [{ addresses: [this.#socket] }] }, {}, null, ''));
  }

  destroy(): void {
    this.#resolved = false;
  }
}

/** A client with a connection of its own, which `signal` destroys in any state. */
export function abortableClient(
  address: Address,
  { channelFor, servername = address.host }: Proof,
  signal: AbortSignal,
): Client {
  experimental.registerResolver(SCHEME, SocketResolver);
  const client = new Client(`${SCHEME}:${formatAddress(address)}`, channelFor(servername), {
    ...CONNECTION_OPTIONS,
    ...serverNameOptions(servername),
    'grpc.use_local_subchannel_pool': 1,
    'grpc.enable_retries': 0,
    'grpc.enable_http_proxy': 0,
    [SOCKET_OPTION]: { ...address, signal },
  });
  signal.addEventListener('abort', () => client.close(), { once: true });
  return client;
}
