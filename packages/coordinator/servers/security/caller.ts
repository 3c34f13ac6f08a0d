// The engine as the holder of one token may use it.
import { randomUUID } from 'node:crypto';
import { quote } from '../../../kit/checks.js';
import { hasCode, TercetError } from '../../../kit/errors.js';
import type { ParticipantFrame, ReplyTo, Request } from '../../../model/rpc/index.js';
import type { MessageReply } from '../../../model/message/calls.js';
import type { AllowList } from '../../common/access.js';
import type { Engine } from '../../engine.js';
import type { Stream } from '../../intake/in-process.js';
import type { Peer } from '../../intake/session.js';
import { denial, impersonation, type Permit, permit, permitOutcome, receivableBy, unlisted } from './rules.js';
import type { Principal, TokenFile } from './tokens.js';

export type CallerEngine = Pick<Engine, 'handle' | 'accept'>;

const ENDED_STREAM: Stream = { frame() {}, closed() {} };

export function unknownToken(): TercetError {
  return new TercetError('UNAUTHENTICATED', "This token is not in the coordinator's tokens file.");
}

export class Caller implements CallerEngine {
  readonly #engine: CallerEngine;
  readonly #tokens: TokenFile;
  readonly #token: string;

  constructor(engine: CallerEngine, tokens: TokenFile, token: string) {
    this.#engine = engine;
    this.#tokens = tokens;
    this.#token = token;
  }

  /** A revoked token is given nothing more. */
  readonly #receivable = (): AllowList | undefined => {
    const principal = this.#tokens.authenticate(this.#token);
    return principal?.service === undefined ? [] : receivableBy(principal);
  };

  async handle<R extends Request>(request: R, gone?: AbortSignal): Promise<ReplyTo<R>> {
    const principal = this.#tokens.authenticate(this.#token);
    if (!principal) throw unknownToken();
    const verdict = permit(principal, request, this.#receivable);
    const allowed = verdict instanceof TercetError ? verdict : await this.#checkProducer(principal, verdict);
    if (allowed instanceof TercetError) throw allowed;
    return this.#engine.handle(allowed as R, gone);
  }

  accept(peer: Peer): Stream {
    const first = this.#tokens.authenticate(this.#token);
    if (first?.service === undefined) {
      peer.end(first ? denial(first, "open a stream. Use a service's token") : unknownToken());
      return ENDED_STREAM;
    }

    let principal: Principal = first;
    let open = true;
    const stopWatching = this.#tokens.onChange(() => {
      const latest = this.#tokens.authenticate(this.#token);
      // Its lists may have changed, and hold from the next request on.
      if (latest?.service === first.service) principal = latest;
      else
        refuse(
          new TercetError('UNAUTHENTICATED', `The token ${quote(principal.name)} was revoked. Use its successor.`),
        );
    });
    function forget(): void {
      open = false;
      stopWatching();
    }
    function refuse(cause: TercetError): void {
      peer.end(cause);
      closed();
    }
    function closed(): void {
      if (!open) return;
      forget();
      stream.closed();
    }
    const stream = this.#engine.accept({
      send: (frame) => peer.send(frame),
      end(cause) {
        forget();
        peer.end(cause);
      },
    });

    const frame = ({ hello, requests, outcomes }: ParticipantFrame): void => {
      if (!open) return;
      if (hello && hello.service !== principal.service) return refuse(impersonation(principal, hello.service));
      const now: ParticipantFrame['requests'][number][] = [];
      for (const { id, request } of requests) {
        const verdict = request instanceof TercetError ? request : permit(principal, request, this.#receivable);
        if (verdict instanceof TercetError) now.push({ id, request: verdict });
        else if (verdict.ownMessage === undefined) now.push({ id, request: verdict.request });
        else {
          void this.#checkProducer(principal, verdict).then(
            (checked) => open && stream.frame({ requests: [{ id, request: checked }], outcomes: [] }),
          );
        }
      }
      // An outcome names work by a number that means something only on its own stream.
      stream.frame({ hello, requests: now, outcomes: outcomes.map((outcome) => permitOutcome(principal, outcome)) });
    };
    return { frame, closed };
  }

  /** Gives the request to make, or the error to answer with. */
  async #checkProducer(principal: Principal, { request, ownMessage }: Permit): Promise<Request | TercetError> {
    if (ownMessage === undefined || request.op !== 'messaging') return request;
    try {
      const call = { op: 'getMessage', messageId: ownMessage } as const;
      const { message } = (await this.#engine.handle({
        op: 'messaging',
        call,
        waitMs: 0,
      })) as MessageReply<'getMessage'>;
      if (message.producer === principal.service) {
        return (request.call.op === 'resendById' && unlisted(principal, 'publish', [message.queue])) || request;
      }
      return denial(principal, `read or change the message ${quote(ownMessage)}, which another service produced`);
    } catch (error) {
      if (!hasCode(error, 'NOT_FOUND')) return error as TercetError;
      const { call } = request;
      if (call.op === 'resend') return request;
      // Deleting nothing succeeds, but another service may store that id at any moment.
      return call.op === 'deleteMessage' ? { ...request, call: { ...call, messageId: randomUUID() } } : error;
    }
  }
}
