import type { BinaryReader } from '@bufbuild/protobuf/wire';
import { asBuffer } from '../kit/bytes.js';
import { messageOf, TercetError } from '../kit/errors.js';
import { FRAME_ITEMS_MAX } from '../model/limits.js';
import type { Answer, CoordinatorFrame, Outcome, ParticipantFrame, Request } from '../model/rpc/index.js';
import { decodeWith } from './decode.js';
import { answerFromWire, answerToWire, requestFromWire, requestToWire } from './envelopes.js';
import { reasonFromWire, reasonToWire, refusalFromWire, refusalToWire, whole, workPhases } from './fields.js';
import * as wire from './generated/tercet/v1/coordinator.js';
import { historyFromWire, historyToWire, turnFromWire, turnToWire } from './workflow-fields.js';

/** Well above what any sender that keeps to the limit reaches, however it counts. */
const FRAME_ITEMS_REFUSED = 4 * FRAME_ITEMS_MAX;
const ITEM_MIN_BYTES = 2;

export function encodeParticipantFrame({ hello, requests, outcomes }: ParticipantFrame): Buffer {
  const writer = wire.ParticipateRequest.encode({
    hello: hello && {
      ...hello,
      steps: hello.steps ?? [],
      externalActions: hello.externalActions ?? [],
      externalSteps: hello.externalSteps ?? [],
      features: hello.features ?? [],
      capacity: whole(hello.capacity),
    },
    requests: requests.map(({ id, request }) => ({
      id,
      op: request instanceof TercetError ? undefined : requestToWire(request),
    })),
    outcomes: outcomes.map(outcomeToWire),
  });
  return asBuffer(writer.finish());
}

/** Throws a TercetError if the frame as a whole is bad. A bad request becomes its error. */
export function decodeParticipantFrame(bytes: Uint8Array): ParticipantFrame {
  // Counted first, because a few megabytes of empty items would decode into hundreds.
  if (bytes.length > FRAME_ITEMS_REFUSED * ITEM_MIN_BYTES && decodeWith({ decode: hasTooManyItems }, bytes)) {
    throw new TercetError('LIMIT_EXCEEDED', `A frame may hold ${FRAME_ITEMS_MAX} items. Send more frames instead.`);
  }
  const { hello, requests, outcomes } = decodeWith(wire.ParticipateRequest, bytes);
  return {
    hello,
    requests: requests.map(({ id, op }) => ({ id, request: requestOrError(op) })),
    outcomes: outcomes.map(outcomeFromWire),
  };
}

export function encodeCoordinatorFrame({ welcome, answers, work }: CoordinatorFrame): Buffer {
  const writer = wire.ParticipateResponse.encode({
    welcome: welcome && { ...welcome, features: welcome.features ?? [] },
    answers: answers.map(answerToWire),
    work: work.map((item) => ({
      ...item,
      phase: workPhases.toWire(item.phase),
      step: item.step,
      reason: reasonToWire(item.reason),
      notice: item.notice && { ...item.notice, reason: reasonToWire(item.notice.reason) },
      history: item.history && historyToWire(item.history),
      historyBefore: item.historyBefore && historyToWire(item.historyBefore),
      remainingMs: whole(item.remainingMs),
      timeoutMs: whole(item.timeoutMs),
    })),
  });
  return asBuffer(writer.finish());
}

/** Throws a TercetError if the frame as a whole is bad. An answer that cannot be read becomes an `INTERNAL` error. */
export function decodeCoordinatorFrame(bytes: Uint8Array): CoordinatorFrame {
  const { welcome, answers, work } = decodeWith(wire.ParticipateResponse, bytes);
  return {
    welcome,
    answers: answers.map(answerOrError),
    work: work.map((item) => ({
      ...item,
      phase: workPhases.fromWire(item.phase, 'phase'),
      reason: reasonFromWire(item.reason),
      notice: item.notice && { ...item.notice, reason: reasonFromWire(item.notice.reason) },
      history: item.history && historyFromWire(item.history),
      historyBefore: item.historyBefore && historyFromWire(item.historyBefore),
    })),
  };
}

function hasTooManyItems(reader: BinaryReader): boolean {
  for (let items = 0; reader.pos < reader.len; items++) {
    if (items === FRAME_ITEMS_REFUSED) return true;
    const [field, wireType] = reader.tag();
    reader.skip(wireType, field);
  }
  return false;
}

function requestOrError(op: wire.Question['op']): Request | TercetError {
  try {
    return requestFromWire(op);
  } catch (error) {
    if (error instanceof TercetError) return error;
    throw error;
  }
}

function answerOrError(answer: wire.Answer): Answer {
  try {
    return answerFromWire(answer);
  } catch (cause) {
    const message = `The coordinator's answer cannot be read. If it is newer, upgrade this program. ${messageOf(cause)}`;
    return { id: answer.id, error: new TercetError('INTERNAL', message, { cause }) };
  }
}

function outcomeToWire(outcome: Outcome): wire.Outcome {
  const { workId } = outcome;
  switch (outcome.kind) {
    case 'done':
      return { workId, kind: { $case: 'done', value: { ...outcome, turn: outcome.turn && turnToWire(outcome.turn) } } };
    case 'failed':
      return { workId, kind: { $case: 'failed', value: outcome } };
    case 'rejected':
      return { workId, kind: { $case: 'rejected', value: { ...outcome, ...refusalToWire(outcome) } } };
    case 'deferred':
      return {
        workId,
        kind: { $case: 'deferred', value: { ...outcome, delayMs: whole(outcome.delayMs), fenced: outcome.fenced } },
      };
  }
}

function outcomeFromWire({ workId, kind }: wire.Outcome): Outcome {
  switch (kind?.$case) {
    case 'done':
      return { workId, kind: 'done', ...kind.value, turn: kind.value.turn && turnFromWire(kind.value.turn) };
    case 'failed':
      return { workId, kind: 'failed', ...kind.value };
    case 'rejected':
      return { workId, kind: 'rejected', ...kind.value, payload: refusalFromWire(kind.value).payload };
    case 'deferred':
      return { workId, kind: 'deferred', ...kind.value };
    case undefined:
      return { workId, kind: 'failed', message: 'The participant sent an outcome of no known kind.' };
  }
}
