import type { Clock } from '../../kit/environment.js';
import type { TercetError } from '../../kit/errors.js';
import { FrameBatcher } from '../../model/rpc/frame-batcher.js';
import { bulkOf } from '../../protocol/operations.js';
import {
  bulkOfTurn,
  type CoordinatorFrame,
  coordinatorTooOld,
  type Feature,
  FEATURES,
  hasFeature,
  type Hello,
  needsFeature,
  type Outcome,
  type ParticipantFrame,
  type Request,
  type Welcome,
} from '../../model/rpc/index.js';
import type { Channel, Receiver, Transport } from '../../model/rpc/transport.js';

interface OpenFrame {
  hello?: Hello;
  requests: { id: number; request: Request }[];
  outcomes: Outcome[];
}

/** One stream to one coordinator. What is sent in one turn of the event loop shares a frame. */
export class CoordinatorStream {
  readonly label: string;
  readonly openedMs: number;
  welcomed = false;
  closed = false;
  readonly #channel: Channel<ParticipantFrame>;
  readonly #frames: FrameBatcher<OpenFrame>;
  #lacking = FEATURES;

  constructor(transport: Transport, clock: Clock, receiver: Receiver<CoordinatorFrame>) {
    this.label = transport.label;
    this.openedMs = clock.monotonicMs();
    this.#channel = transport.connect(receiver);
    this.#frames = new FrameBatcher<OpenFrame>(
      clock,
      () => ({ requests: [], outcomes: [] }),
      (frame) => this.closed || this.#channel.send(frame),
    );
  }

  greet(hello: Hello): void {
    this.#frames.roomFor(0).hello = hello;
  }

  welcome(welcome: Welcome): void {
    this.welcomed = true;
    this.#lacking = FEATURES.filter((feature) => !hasFeature(welcome, feature));
  }

  has(feature: Feature): boolean {
    return !this.#lacking.includes(feature);
  }

  /** Why this coordinator must not be sent the request, if it is too old for it. */
  refusalOf(request: Request): TercetError | undefined {
    const feature = this.#lacking.find((lacking) => needsFeature(request, lacking));
    return feature && coordinatorTooOld(this.label, feature);
  }

  request(id: number, request: Request): void {
    this.#frames.roomFor(bulkOf(request)).requests.push({ id, request });
  }

  answer(outcome: Outcome): void {
    const bulk = outcome.kind === 'done' ? outcome.result : outcome.kind === 'rejected' ? outcome.payload : undefined;
    const ofTurn = outcome.kind === 'done' ? bulkOfTurn(outcome.turn) : 0;
    this.#frames.roomFor((bulk?.length ?? 0) + ofTurn).outcomes.push(outcome);
  }

  close(): void {
    this.#frames.flush();
    this.closed = true;
    this.#channel.close();
  }
}
