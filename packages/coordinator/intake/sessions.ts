import { TercetError } from '../../kit/errors.js';
import type { EngineContext } from '../common/context.js';
import type { Dispatcher } from '../transactions/dispatcher.js';
import { type Peer, type RequestHandler, ParticipantSession, type SessionOwner } from './session.js';

/** A participant sends its hello with the request that opens the stream. */
const HELLO_WAIT_MS = 10_000;

/** Admits streams, and bounds how many are open. */
export class Sessions implements SessionOwner {
  readonly dispatcher: Dispatcher;
  readonly handler: RequestHandler;
  readonly #context: EngineContext;
  readonly #admitted = new Set<ParticipantSession>();
  /** Oldest first, each with what cancels its timer. */
  readonly #awaitingHello = new Map<ParticipantSession, () => void>();

  constructor(context: EngineContext, dispatcher: Dispatcher, handler: RequestHandler) {
    this.#context = context;
    this.dispatcher = dispatcher;
    this.handler = handler;
    // Another coordinator may still reach the log, and have phase two for these participants.
    context.lifecycle.onLogLost((outage) => {
      for (const session of this.#admitted) session.end(outage);
    });
  }

  accept(peer: Peer): ParticipantSession {
    const { environment, settings } = this.#context;
    const accepted = new ParticipantSession(peer, environment, this);
    const dismiss = (session: ParticipantSession): void =>
      session.end(new TercetError('UNAVAILABLE', 'The stream sent no hello. Send one as soon as it is open.'));
    // The oldest goes, so that silent streams cannot keep a participant out.
    const [oldest] = this.#awaitingHello.keys();
    if (oldest && this.#awaitingHello.size >= settings.streamsMax) dismiss(oldest);
    const cancelTimer = environment.clock.after(HELLO_WAIT_MS, () => dismiss(accepted));
    this.#awaitingHello.set(accepted, cancelTimer);
    return accepted;
  }

  admit(session: ParticipantSession): string {
    const { lifecycle, settings } = this.#context;
    if (!lifecycle.takesStreams) throw lifecycle.whyNotReady();
    if (this.#admitted.size >= settings.streamsMax) {
      const message = `The coordinator has its limit of ${settings.streamsMax} streams. Add a coordinator, or raise streamsMax.`;
      throw new TercetError('LIMIT_EXCEEDED', message);
    }
    this.#stopAwaitingHello(session);
    this.#admitted.add(session);
    return lifecycle.logId;
  }

  forget(session: ParticipantSession): void {
    this.#stopAwaitingHello(session);
    this.#admitted.delete(session);
  }

  endAll(cause: TercetError): void {
    for (const session of [...this.#admitted, ...this.#awaitingHello.keys()]) session.end(cause);
  }

  #stopAwaitingHello(session: ParticipantSession): void {
    this.#awaitingHello.get(session)?.();
    this.#awaitingHello.delete(session);
  }
}
