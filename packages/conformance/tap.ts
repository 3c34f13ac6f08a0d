import type { Engine } from '../coordinator/engine.js';
import type { Stream } from '../coordinator/intake/in-process.js';
import type { Peer } from '../coordinator/intake/session.js';
import type { ServedEngine } from '../coordinator/servers/grpc/coordinator-service.js';
import { TercetError } from '../kit/errors.js';
import type { Answer, ReplyTo, Request } from '../model/rpc/index.js';
import { NO_OPERATION } from '../protocol/silence.js';
import { TappedStream } from './tapped-stream.js';

/** The same in every run, since a service refuses a coordinator whose log has changed. The vectors have it too. */
export const LOG_ID = '0123456789abcdef';

/** Far above any that the engine gives out. */
const FIRST_WORK_ID = 1_000_000_000;

export type RequestOf<Op extends Request['op']> = Extract<Request, { op: Op }>;

/** Answers in the coordinator's place. `pass` lets the coordinator have the request. */
export type Interceptor<R extends Request> = (request: R, pass: () => Promise<ReplyTo<R>>) => Promise<ReplyTo<R>>;

/** Stands between a real coordinator and the service: it records requests, answers some itself, and sends work of its own. */
export class Tap implements ServedEngine {
  logId = LOG_ID;
  /** Its welcomes are then like an older coordinator's. They list only `refusals`, without which the service would leave. */
  hidesFeatures = false;
  streams: TappedStream[] = [];
  requests: Request[] = [];
  /** Why the coordinator last refused something as malformed. */
  complaint: string | undefined;
  readonly #interceptors = new Map<Request['op'], unknown>();
  #nextWorkId = FIRST_WORK_ID;

  constructor(readonly engine: Engine) {}

  get ready(): boolean {
    return this.engine.ready;
  }

  onReadyChange(listener: () => void): () => void {
    return this.engine.onReadyChange(listener);
  }

  /** The newest stream that is open and welcomed. */
  get stream(): TappedStream | undefined {
    return this.streams.findLast((stream) => stream.open && stream.logId === this.logId);
  }

  /** Forgets what the last check saw and set up. */
  reset(): void {
    if (this.logId !== LOG_ID || this.hidesFeatures) this.cut();
    this.hidesFeatures = false;
    this.logId = LOG_ID;
    this.streams = this.streams.filter((stream) => stream.open);
    this.requests = [];
    this.complaint = undefined;
    this.#interceptors.clear();
  }

  intercept<Op extends Request['op']>(op: Op, interceptor: Interceptor<RequestOf<Op>>): void {
    this.#interceptors.set(op, interceptor);
  }

  interceptOnce<Op extends Request['op']>(op: Op, interceptor: Interceptor<RequestOf<Op>>): void {
    this.intercept(op, (request, pass) => {
      this.#interceptors.delete(op);
      return interceptor(request, pass);
    });
  }

  /** The next such request has its effect, and then the connection breaks. */
  loseAnswerTo(op: Request['op']): void {
    this.interceptOnce(op, async (_, pass) => {
      await pass();
      throw this.cut();
    });
  }

  /** Ends every stream, and returns the error that it gave them. */
  cut(): TercetError {
    const cause = new TercetError('UNAVAILABLE', 'The conformance runner broke the connection.');
    for (const stream of this.streams) {
      stream.closed();
      stream.peer.end(cause);
    }
    return cause;
  }

  newWorkId(): number {
    return this.#nextWorkId++;
  }

  async handle<R extends Request>(request: R, gone?: AbortSignal): Promise<ReplyTo<R>> {
    this.requests.push(request);
    const pass = (): Promise<ReplyTo<R>> => this.engine.handle(request, gone);
    const interceptor = this.#interceptors.get(request.op) as Interceptor<R> | undefined;
    try {
      return await (interceptor ? interceptor(request, pass) : pass());
    } catch (error) {
      if (!(error instanceof TercetError)) throw new TercetError('INTERNAL', 'The conformance check has failed.');
      this.#note(error);
      throw error;
    }
  }

  accept(peer: Peer): Stream {
    const stream = new TappedStream(peer);
    this.streams.push(stream);
    let welcome!: () => void;
    const welcomed = new Promise<void>((resolve) => (welcome = resolve));
    const session = this.engine.accept({
      send: (frame) => {
        if (stream.muted) return;
        const features = this.hidesFeatures ? ['refusals'] : frame.welcome?.features;
        peer.send(
          frame.welcome
            ? { ...frame, welcome: { ...frame.welcome, logId: (stream.logId = this.logId), features } }
            : frame,
        );
        welcome();
      },
      end: (cause) => {
        this.#note(cause);
        stream.closed();
        peer.end(cause);
      },
    });
    const answer = async (id: number, request: Request | TercetError): Promise<Answer> => {
      await welcomed;
      if (request instanceof TercetError) throw request;
      return { id, op: request.op, reply: await this.handle(request) } as Answer;
    };
    return {
      frame: ({ hello, requests, outcomes }) => {
        stream.hello = hello ?? stream.hello;
        session.frame({ hello, requests: [], outcomes: outcomes.filter(({ workId }) => workId < FIRST_WORK_ID) });
        for (const outcome of outcomes) if (outcome.workId >= FIRST_WORK_ID) stream.receive(outcome);
        for (const { id, request } of requests) {
          if (request instanceof TercetError && request !== NO_OPERATION) this.#note(request);
          void answer(id, request)
            .catch((error: TercetError) => ({ id, error }))
            .then((reply) => stream.muted || peer.send({ answers: [reply], work: [] }));
        }
      },
      closed: () => {
        stream.closed();
        session.closed();
      },
    };
  }

  #note(error: TercetError | undefined): void {
    if (error?.code === 'INVALID_ARGUMENT') this.complaint = error.message;
  }
}
