import { type handleUnaryCall, Metadata, type Server, type ServerDuplexStream } from '@grpc/grpc-js';
import type { Logger } from '../../../kit/environment.js';
import { messageOf, TercetError } from '../../../kit/errors.js';
import { hasFeature, type OperationName } from '../../../model/rpc/index.js';
import { decodeUnaryRequest, UNARY_METHODS, unaryReplyToWire } from '../../../protocol/envelopes.js';
import { decodeParticipantFrame, encodeCoordinatorFrame } from '../../../protocol/frames.js';
import { CoordinatorServiceService } from '../../../protocol/generated/tercet/v1/coordinator.js';
import { SILENCE_MAX_MS, unchanged } from '../../../protocol/grpc-options.js';
import { statusFromError } from '../../../protocol/grpc-status.js';
import { OPERATION_NAMES } from '../../../protocol/operations.js';
import { Silence } from '../../../protocol/silence.js';
import type { Engine } from '../../engine.js';
import type { CallerEngine } from '../security/caller.js';

/** Longer than a participant waits, since one that is only busy should keep its work. */
const PARTICIPANT_SILENCE_MAX_MS = 2 * SILENCE_MAX_MS;

export type ServedEngine = Pick<Engine, 'ready' | 'onReadyChange' | 'handle' | 'accept'>;

/** The engine as the sender of this metadata may use it. */
export type EngineOf = (metadata: Metadata) => CallerEngine;

/** Serves the stream, and each operation as a unary call: both `CoordinatorService` and `MessageService`. */
export function addCoordinatorServices(server: Server, engineOf: EngineOf, logger: Logger): void {
  const onStream = (call: ServerDuplexStream<Buffer, Buffer>): void =>
    participate(call, engineOf(call.metadata), logger);
  server.register(CoordinatorServiceService.participate.path, onStream, unchanged, unchanged, 'bidi');

  for (const op of OPERATION_NAMES) {
    const onCall: handleUnaryCall<Buffer, unknown> = (call, respond) => {
      const caller = new AbortController();
      const abandon = (): void => caller.abort();
      call.once('cancelled', abandon);
      answer(engineOf(call.metadata), op, call.request, caller.signal)
        // gRPC also reports a call as cancelled once it has been answered.
        .finally(() => call.off('cancelled', abandon))
        .then(
          (response) => respond(null, response),
          (error: unknown) => respond(statusFromError(asTercetError(error, logger))),
        );
    };
    const { path, responseSerialize } = UNARY_METHODS[op];
    server.register(path, onCall, responseSerialize, unchanged, 'unary');
  }
}

async function answer(engine: CallerEngine, op: OperationName, bytes: Buffer, gone: AbortSignal): Promise<unknown> {
  return unaryReplyToWire(op, await engine.handle(decodeUnaryRequest(op, bytes), gone));
}

function participate(call: ServerDuplexStream<Buffer, Buffer>, engine: CallerEngine, logger: Logger): void {
  const isOpen = (): boolean => !call.writableEnded && !call.destroyed;

  function end(cause?: TercetError): void {
    if (!isOpen()) return;
    if (cause) call.emit('error', statusFromError(cause));
    else call.end();
  }

  function fail(error: unknown): void {
    end(asTercetError(error, logger));
    // The engine may be in the middle of sending.
    process.nextTick(closed);
  }

  // Tells the client that it is connected.
  call.sendMetadata(new Metadata());
  const stream = engine.accept({
    send(frame) {
      if (!isOpen()) return;
      try {
        // Each request read becomes an answer to hold, so read none from a client that is not taking them.
        if (!call.write(encodeCoordinatorFrame(frame))) call.pause();
      } catch (error) {
        fail(error);
      }
    },
    end,
  });

  /** Kept only for a participant that promises to probe, since any other may rightly have nothing to say. */
  let silence: Silence | undefined;
  function endIfSilent(silentMs: number): void {
    if (silentMs < PARTICIPANT_SILENCE_MAX_MS) return;
    fail(new TercetError('UNAVAILABLE', `The stream sent nothing for ${silentMs} ms, so the coordinator ended it.`));
  }

  let engineKnows = false;
  function closed(): void {
    if (engineKnows) return;
    engineKnows = true;
    silence?.stop();
    stream.closed();
    end();
  }

  call.on('drain', () => call.resume());
  call.on('data', (bytes: Buffer) => {
    if (!isOpen()) return;
    try {
      const frame = decodeParticipantFrame(bytes);
      if (frame.hello && hasFeature(frame.hello, 'probes')) silence ??= new Silence(endIfSilent);
      silence?.break();
      stream.frame(frame);
    } catch (error) {
      fail(error);
    }
  });
  call.on('end', closed);
  call.on('close', closed);
}

function asTercetError(error: unknown, logger: Logger): TercetError {
  if (error instanceof TercetError) return error;
  logger.error({ error: messageOf(error) }, 'a gRPC call failed unexpectedly');
  return new TercetError('INTERNAL', 'The coordinator failed unexpectedly. Its own log says why.');
}
