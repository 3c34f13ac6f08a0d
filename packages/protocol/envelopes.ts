// An operation travels alone in a unary call, or as one case of a `oneof` on a stream. There, the calls about messages
// share one case, which holds a `oneof` of its own.
import type { MethodDefinition } from '@grpc/grpc-js';
import { TercetError } from '../kit/errors.js';
import type { CallOp } from '../model/message/calls.js';
import {
  type Answer,
  type OperationName,
  operationOf,
  type Request,
  type TransactionRequest,
} from '../model/rpc/index.js';
import { decodeWith } from './decode.js';
import { errorFromWire, errorToWire, required } from './fields.js';
import * as wire from './generated/tercet/v1/coordinator.js';
import { type MessagingQuestion, MessageServiceService } from './generated/tercet/v1/messaging.js';
import { OPERATIONS } from './operations.js';
import type { ModelReplies, ModelRequests, WireReplies, WireRequests } from './shapes.js';
import { NO_OPERATION } from './silence.js';

type TransactionOp = TransactionRequest['op'];

// Each of these is a union with one member for each `Op`, in the form that lets the compiler pair a name with its value.
type Case<Values, Op extends keyof Values> = {
  [Each in Op]: { readonly $case: Each; readonly value: Values[Each] };
}[Op];
type Named<Values, Op extends keyof Values> = { [Each in Op]: { readonly op: Each } & Values[Each] }[Op];
type Answered<Op extends TransactionOp> = { [Each in Op]: { id: number; op: Each; reply: ModelReplies[Each] } }[Op];

export function requestToWire(request: Request): NonNullable<wire.Question['op']> {
  if (request.op !== 'messaging') return requestCase(request.op, request);
  return { $case: 'messaging', value: { call: requestCase(request.call.op, request.call, request.waitMs) } };
}

/** Throws `INVALID_ARGUMENT` for what the model's types cannot hold. */
export function requestFromWire(request: wire.Question['op']): Request {
  if (!request) throw NO_OPERATION;
  if (request.$case === 'messaging') return callFromWire(request.value.call);
  return namedRequest(request.$case, request.value);
}

export function answerToWire(answer: Answer): wire.Answer {
  const { id } = answer;
  if ('error' in answer) return { id, reply: { $case: 'error', value: errorToWire(answer.error) } };
  if (answer.op !== 'messaging') return { id, reply: replyCase(answer.op, answer.reply) };
  return { id, reply: { $case: 'messaging', value: { reply: replyCase(answer.reply.op, answer.reply) } } };
}

/** Throws for what the model's types cannot hold. */
export function answerFromWire(answer: wire.Answer): Answer {
  const { id } = answer;
  const reply = required(answer.reply, 'reply');
  if (reply.$case === 'error') return { id, error: errorFromWire(reply.value) };
  if (reply.$case !== 'messaging') return answered(id, reply.$case, reply.value);
  const { $case, value } = required(reply.value.reply, 'reply');
  return { id, op: 'messaging', reply: namedReply($case, value) };
}

const METHODS = { ...wire.CoordinatorServiceService, ...MessageServiceService } satisfies Record<
  OperationName,
  unknown
>;

/** gRPC hands a unary call's messages over untyped. The operation's name says what they are. */
export const UNARY_METHODS = METHODS as Record<OperationName, MethodDefinition<unknown, unknown>>;

export function unaryRequestToWire(request: Request): unknown {
  const operation = operationOf(request);
  return requestCase(operation.op, operation, request.op === 'messaging' ? request.waitMs : 0).value;
}

export function decodeUnaryRequest(op: OperationName, bytes: Uint8Array): Request {
  const value = decodeWith<WireRequests[OperationName]>(OPERATIONS[op].decoder, bytes);
  if (isCall(op)) return callFromWire({ $case: op, value } as MessagingQuestion['call']);
  return namedRequest(op, value as WireRequests[TransactionOp]);
}

export function unaryReplyToWire(op: OperationName, reply: ModelReplies[OperationName]): unknown {
  return replyCase(op, reply).value;
}

export function unaryReplyFromWire(op: TransactionOp, reply: unknown): ModelReplies[TransactionOp] {
  return answered(0, op, reply as WireReplies[TransactionOp]).reply;
}

function isCall(op: OperationName): op is CallOp {
  return op in MessageServiceService;
}

function callFromWire(call: MessagingQuestion['call']): Request {
  if (!call) {
    const message = 'The request holds no call about messages that this coordinator knows. Set one, or upgrade it.';
    throw new TercetError('INVALID_ARGUMENT', message);
  }
  const waitMs = 'waitMs' in call.value ? call.value.waitMs : 0;
  return { op: 'messaging', call: namedRequest(call.$case, call.value), waitMs };
}

function requestCase<Op extends OperationName>(op: Op, request: ModelRequests[Op], waitMs = 0): Case<WireRequests, Op> {
  return { $case: op, value: OPERATIONS[op].request.toWire(request, waitMs) };
}

function namedRequest<Op extends OperationName>(op: Op, value: WireRequests[Op]): Named<ModelRequests, Op> {
  return { op, ...OPERATIONS[op].request.fromWire(value) };
}

function replyCase<Op extends OperationName>(op: Op, reply: ModelReplies[Op]): Case<WireReplies, Op> {
  return { $case: op, value: OPERATIONS[op].reply.toWire(reply) };
}

function namedReply<Op extends CallOp>(op: Op, value: WireReplies[Op]): Named<ModelReplies, Op> {
  return { op, ...OPERATIONS[op].reply.fromWire(value) };
}

function answered<Op extends TransactionOp>(id: number, op: Op, value: WireReplies[Op]): Answered<Op> {
  return { id, op, reply: OPERATIONS[op].reply.fromWire(value) };
}
