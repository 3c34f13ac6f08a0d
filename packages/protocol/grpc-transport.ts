import { type ClientDuplexStream, status, type StatusObject } from '@grpc/grpc-js';
import { messageOf, TercetError } from '../kit/errors.js';
import type { CoordinatorFrame, ParticipantFrame } from '../model/rpc/index.js';
import type { Channel, Receiver, Transport } from '../model/rpc/transport.js';
import { type Address, parseAddress } from './address.js';
import { type Credentials, type Proof, prover } from './credentials.js';
import { decodeCoordinatorFrame, encodeParticipantFrame } from './frames.js';
import { CoordinatorServiceService } from './generated/tercet/v1/coordinator.js';
import { abortableClient } from './grpc-client.js';
import { PING_INTERVAL_MS, SILENCE_MAX_MS, unchanged } from './grpc-options.js';
import { errorFromStatus, unreachable } from './grpc-status.js';
import { PROBE, PROBE_ID, Silence } from './silence.js';

/** How long a closed stream's last frames have to reach a peer that is slow to take them. */
const LINGER_MS = 1_000;

/** Reaches the coordinator at `host:port`. Each stream has a new connection, which is tried once. */
export function grpcTransport(address: string, credentials: Credentials = {}): Transport {
  const target = parseAddress(address, 'dial');
  const prove = prover(credentials);
  return {
    label: address,
    connect(receiver) {
      const proof = prove();
      return proof instanceof Promise ? openLater(target, proof, receiver) : new GrpcChannel(target, proof, receiver);
    },
  };
}

/** Holds frames until the credentials have come. */
function openLater(
  address: Address,
  proof: Promise<Proof>,
  receiver: Receiver<CoordinatorFrame>,
): Channel<ParticipantFrame> {
  let channel: GrpcChannel | undefined;
  let held: ParticipantFrame[] | undefined = [];
  proof
    .then((proven) => {
      if (!held) return;
      channel = new GrpcChannel(address, proven, receiver);
      for (const frame of held.splice(0)) channel.send(frame);
    })
    .catch((error: TercetError) => {
      const closed = !held;
      held = undefined;
      if (!closed) receiver.closed(error);
    });
  return {
    send: (frame) => (channel ? channel.send(frame) : void held?.push(frame)),
    close() {
      held = undefined;
      channel?.close();
    },
  };
}

class GrpcChannel implements Channel<ParticipantFrame> {
  readonly #address: Address;
  readonly #connection = new AbortController();
  readonly #call: ClientDuplexStream<Buffer, Buffer>;
  /** Undefined once it is to hear nothing more. */
  #receiver: Receiver<CoordinatorFrame> | undefined;
  #timer: NodeJS.Timeout;
  /** In each direction, from the welcome on. */
  #silences: { heard: Silence; said: Silence } | undefined;

  constructor(address: Address, proof: Proof, receiver: Receiver<CoordinatorFrame>) {
    this.#address = address;
    this.#receiver = receiver;
    const client = abortableClient(address, proof, this.#connection.signal);
    const { path } = CoordinatorServiceService.participate;
    this.#call = client.makeBidiStreamRequest(path, unchanged, unchanged, proof.metadata);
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
    this.#silences?.said.break();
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
    if (frame.welcome && this.#receiver) this.#silences ??= this.#watchSilences();
    this.#silences?.heard.break();
    const { answers } = frame;
    if (answers.some(({ id }) => id === PROBE_ID)) {
      frame = { ...frame, answers: answers.filter(({ id }) => id !== PROBE_ID) };
      if (frame.answers.length + frame.work.length === 0) return;
    }
    this.#receiver?.frame(frame);
  }

  #watchSilences(): { heard: Silence; said: Silence } {
    const probeAfter = (silentMs: number): void => void (silentMs === PING_INTERVAL_MS && this.send(PROBE));
    const heard = new Silence((silentMs) => {
      if (silentMs < SILENCE_MAX_MS) return probeAfter(silentMs);
      this.#end(unreachable(this.#address, `it has been silent for ${silentMs} ms`));
    });
    // The coordinator listens for silence too.
    return { heard, said: new Silence(probeAfter) };
  }

  #end(cause?: TercetError): void {
    const receiver = this.#receiver;
    this.#receiver = undefined;
    clearTimeout(this.#timer);
    this.#silences?.heard.stop();
    this.#silences?.said.stop();
    this.#call.cancel();
    this.#connection.abort();
    receiver?.closed(cause);
  }
}
