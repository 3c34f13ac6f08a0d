import { setMaxListeners } from 'node:events';
import { invalid } from '../../kit/checks.js';
import type { Environment } from '../../kit/environment.js';
import { messageOf, TercetError } from '../../kit/errors.js';
import { FrameBatcher } from '../../model/rpc/frame-batcher.js';
import { FEATURES, hasFeature } from '../../model/rpc/features.js';
import { newIdentity } from '../../model/ids.js';
import type {
  Answer,
  CoordinatorFrame,
  Hello,
  Outcome,
  ParticipantFrame,
  Replies,
  Request,
  TransactionState,
  Welcome,
  Work,
} from '../../model/rpc/index.js';
import { bulkOfHistory } from '../../model/rpc/workflow.js';
import { bulkOfReply } from '../../model/message/calls.js';
import { bulkOfRefusal } from '../../model/transaction/reason.js';
import type { Dispatcher, Fate } from '../transactions/dispatcher.js';
import type { AnswerEarly } from '../transactions/early-answers.js';
import { ParticipantSlot } from '../transactions/participant-slot.js';
import { checkHello, checkRefusal, checkTurn } from './validation.js';

/** Generous for a branch or a transaction in a listing. */
const LISTED_BYTES = 2_000;

/** The participant's end of a stream. */
export interface Peer {
  send(frame: CoordinatorFrame): void;
  end(cause?: TercetError): void;
}

export interface RequestHandler {
  handle(request: Request, gone: AbortSignal, early?: AnswerEarly): Promise<Replies[keyof Replies]>;
}

/** What a stream needs of the `Sessions` that it belongs to. */
export interface SessionOwner {
  readonly dispatcher: Dispatcher;
  readonly handler: RequestHandler;
  /** Returns the log's identity, or throws if the coordinator can take no stream now. */
  admit(session: ParticipantSession): string;
  forget(session: ParticipantSession): void;
}

interface OpenFrame {
  welcome?: Welcome;
  answers: Answer[];
  work: Work[];
}

/** One participant's stream. */
export class ParticipantSession {
  readonly #peer: Peer;
  readonly #owner: SessionOwner;
  readonly #frames: FrameBatcher<OpenFrame>;
  readonly #slot: ParticipantSlot;
  readonly #gone = new AbortController();
  #state: 'new' | 'open' | 'ended' = 'new';

  constructor(peer: Peer, { clock, random }: Environment, owner: SessionOwner) {
    this.#peer = peer;
    this.#owner = owner;
    // Each request that is being held listens.
    setMaxListeners(0, this.#gone.signal);
    this.#frames = new FrameBatcher<OpenFrame>(
      clock,
      () => ({ answers: [], work: [] }),
      (frame) => this.#state === 'open' && peer.send(frame),
    );
    this.#slot = new ParticipantSlot(newIdentity(random), clock, (work) =>
      this.#frames.roomFor(bulkOfWork(work)).work.push(work),
    );
  }

  frame({ hello, requests, outcomes }: ParticipantFrame): void {
    if (this.#state === 'ended') return;
    try {
      if (hello) this.#greet(hello);
      if (this.#state === 'new') throw invalid("A stream's first frame", 'no hello', 'a hello');
      for (const outcome of outcomes) {
        if (outcome.kind === 'deferred' && !(outcome.delayMs >= 0))
          throw invalid('delayMs', outcome.delayMs, '0 or more');
        if (outcome.kind === 'rejected') checkRefusal(outcome);
        this.#owner.dispatcher.record(this.#slot, unlessMalformed(outcome));
      }
    } catch (error) {
      return this.end(error instanceof TercetError ? error : new TercetError('INTERNAL', messageOf(error)));
    }
    for (const { id, request } of requests) {
      if (request instanceof TercetError) this.#answer({ id, error: request });
      else this.#serve(id, request);
    }
  }

  /** Ends the stream from this side, after what is waiting to be sent. */
  end(cause: TercetError): void {
    if (this.#state === 'ended') return;
    this.#frames.flush();
    this.#close('released');
    this.#peer.end(cause);
  }

  /** The other side has gone. A participant that stops on purpose first asks for no more work. */
  closed(): void {
    this.#close(this.#slot.capacity > 0 ? 'lost' : 'released');
  }

  #close(fate: Fate): void {
    if (this.#state === 'ended') return;
    this.#state = 'ended';
    this.#owner.dispatcher.dismiss(this.#slot, fate);
    this.#gone.abort();
    this.#owner.forget(this);
  }

  #greet(hello: Hello): void {
    checkHello(hello);
    if (this.#state === 'new') {
      const logId = this.#owner.admit(this);
      this.#state = 'open';
      this.#frames.roomFor(0).welcome = { logId, features: FEATURES };
    }
    this.#owner.dispatcher.enlist(this.#slot, hello);
  }

  #serve(id: number, request: Request): void {
    const { op } = request;
    let isOwed = true;
    const early: AnswerEarly = (reply) => {
      this.#answer({ id, op, reply } as Answer);
      // An initiator learns from its next request whether its begin was written. A join has no next request.
      isOwed = op === 'report';
    };
    const takesProvisional = hasFeature(this.#slot.hello, 'provisional');
    this.#owner.handler.handle(request, this.#gone.signal, takesProvisional ? early : undefined).then(
      (reply) => isOwed && this.#answer({ id, op, reply } as Answer),
      (error: TercetError) => isOwed && this.#answer({ id, error }),
    );
  }

  #answer(answer: Answer): void {
    if (this.#state === 'open') this.#frames.roomFor(bulkOfAnswer(answer) + bulkOfReasons(answer)).answers.push(answer);
  }
}

/** A bad turn flags its own run, and leaves the stream to the others. */
function unlessMalformed(outcome: Outcome): Outcome {
  try {
    if (outcome.kind === 'done' && outcome.turn) checkTurn(outcome.turn);
    return outcome;
  } catch (error) {
    return { workId: outcome.workId, kind: 'failed', message: messageOf(error), permanent: true };
  }
}

function bulkOfWork({ payload, value, reason, notice, history, historyBefore }: Work): number {
  return (
    payload.length +
    bulkOfHistory(history ?? historyBefore) +
    (value?.length ?? 0) +
    bulkOfRefusal(reason ?? notice?.reason)
  );
}

function bulkOfReasons(answer: Answer): number {
  const { reason, explanation } = ('error' in answer ? answer.error : answer.reply) as Partial<TransactionState>;
  return bulkOfRefusal(reason) + bulkOfRefusal(explanation);
}

function bulkOfAnswer(answer: Answer): number {
  if ('error' in answer) return LISTED_BYTES;
  if (answer.op === 'messaging') return bulkOfReply(answer.reply);
  if (answer.op === 'history') return bulkOfHistory(answer.reply.history);
  if (answer.op === 'signal') return answer.reply.standingValue?.length ?? 0;
  const { reply } = answer;
  if ('branches' in reply) return reply.branches.length * LISTED_BYTES;
  if ('transactions' in reply) return reply.transactions.length * LISTED_BYTES;
  if ('transactionIds' in reply) return reply.transactionIds.join().length;
  return 'result' in reply ? (reply.result?.length ?? 0) : 0;
}
