import { type ClientDuplexStream, status, type StatusObject } from '@grpc/grpc-js';
import { messageOf, TercetError } from '../core/errors.js';
import type { CoordinatorFrame, ParticipantFrame } from '../core/messages.js';
import type { Channel, Receiver, Transport } from '../core/transport.js';
import { type Address, parseAddress } from './address.js';
import { decodeCoordinatorFrame, encodeParticipantFrame } from './frames.js';
import { CoordinatorServiceService } from './generated/tercet/v1/coordinator.js';
import { abortableClient } from './grpc-client.js';
import { SILENCE_MAX_MS, unchanged } from './grpc-options.js';
import { errorFromStatus, unreachable } from './grpc-status.js';

/** How long a closed stream's last frames have to reach a peer that is slow to take them. */
const LINGER_MS = 1_000;

/** Reaches the coordinator at `host:port`. Each stream has a new connection, which is tried once. */
export function grpcTransport(address: string): Transport {
  const target = parseAddress(address, 'dial');
  return { label: address, connect: (receiver) => new GrpcChannel(target, receiver) };
}

class GrpcChannel implements Channel<ParticipantFrame> {
  readonly #address: Address;
  readonly #connection = new AbortController();
  readonly #call: ClientDuplexStream<Buffer, Buffer>;
  /** Undefined once it is to hear nothing more. */
  #receiver: Receiver<CoordinatorFrame> | undefined;
  #timer: NodeJS.Timeout;

  constructor(address: Address, receiver: Receiver<CoordinatorFrame>) {
    this.#address = address;
    this.#receiver = receiver;
    const client = abortableClient(address, this.#connection.signal);
    this.#call = client.makeBidiStreamRequest(CoordinatorServiceService.participate.path, unchanged, unchanged);
    // Keepalive starts only after the handshake.
    this.#timer = setTimeout(
      () => this.#end(unreachable(address, `no answer in ${SILENCE_MAX_MS} ms`)),
      SILENCE_MAX_MS,
    );
    this.#call.on('metadata', () => this.#receiver && clearTimeout(this.#timer));
    this.#call.on('data', (bytes: Buffer) => this.#receive(bytes));
    // The status says the same as the error.
    this.#call.on('error', () => {});
    // Frames that came before the status can still be on their way through the stream's buffer.
    this.#call.on('status', (ending: StatusObject) => {
      setImmediate(() => this.#end(ending.code === status.OK ? undefined : errorFromStatus(ending, address)));
    });
  }

  send(frame: ParticipantFrame): void {
    if (!this.#receiver || this.#call.writableEnded) return;
    try {
      this.#call.write(encodeParticipantFrame(frame));
    } catch (cause) {
      // Later frames must not overtake this one.
      this.#call.end();
      const error = new TercetError('INTERNAL', `A frame cannot be encoded: ${messageOf(cause)}`, { cause });
      process.nextTick(() => this.#end(error));
    }
  }

  close(): void {
    if (!this.#receiver) return;
    this.#receiver = undefined;
    this.#call.end();
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#end(), LINGER_MS);
  }

  #receive(bytes: Buffer): void {
    let frame: CoordinatorFrame;
    try {
      frame = decodeCoordinatorFrame(bytes);
    } catch (cause) {
      return this.#end(unreachable(this.#address, `it sent a bad frame. ${messageOf(cause)}`));
    }
    this.#receiver?.frame(frame);
  }

  #end(cause?: TercetError): void {
    const receiver = this.#receiver;
    this.#receiver = undefined;
    clearTimeout(this.#timer);
    this.#call.cancel();
    this.#connection.abort();
    receiver?.closed(cause);
  }
}
