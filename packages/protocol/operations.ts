// How each operation travels. A conversion spreads its input, and names only the fields that the wire holds differently.
import type { BinaryReader } from '@bufbuild/protobuf/wire';
import { bulkOfEvent, NAME_BYTES, SUMMARY_BYTES } from '../model/message/calls.js';
import { bulkOfReport, type LetterReport } from '../model/message/letters.js';
import { bulkOfTurn, type OperationName, operationOf, type Request, type Usage } from '../model/rpc/index.js';
import type { Timetable } from '../model/timetable.js';
import type { PlannedStep } from '../model/transaction/plan.js';
import { bulkOfRefusal } from '../model/transaction/reason.js';
import { positionCount } from '../model/transaction/tree.js';
import {
  milestones,
  optionalWhole,
  phases,
  reasonFromWire,
  reasonToWire,
  required,
  statuses,
  whole,
} from './fields.js';
import * as wire from './generated/tercet/v1/coordinator.js';
import * as messaging from './generated/tercet/v1/messaging.js';
import {
  contentFromWire,
  contentToWire,
  filterFromWire,
  filterToWire,
  messageDetailFromWire,
  messageSummaryFromWire,
  storedToWire,
} from './message-fields.js';
import type { ModelReplies, ModelRequests, WireReplies, WireRequests } from './shapes.js';
import {
  branchFromWire,
  branchToWire,
  refFromWire,
  refToWire,
  stateFromWire,
  stateToWire,
  stepFromWire,
  stepToWire,
  summaryFromWire,
  summaryToWire,
} from './transaction-fields.js';
import { historyFromWire, historyToWire, turnFromWire, turnToWire } from './workflow-fields.js';

/** Generous for a position with its framing. */
const POSITION_BYTES = 170;
/** Generous for a saga's step, with its names. */
const PLANNED_STEP_BYTES = 1_100;

const NOTHING_USED: Usage = { tries: [], calls: [], attempts: [] };

/** `fromWire` throws `INVALID_ARGUMENT` for what the model's types cannot hold. It does not check that values make sense. */
interface WireOperation<Op extends OperationName> {
  readonly decoder: { decode(reader: BinaryReader): WireRequests[Op] };
  readonly request: {
    /** The model keeps the wait of a call about messages beside the call, and the wire keeps it inside. */
    readonly toWire: (request: ModelRequests[Op], waitMs: number) => WireRequests[Op];
    readonly fromWire: (request: WireRequests[Op]) => ModelRequests[Op];
    /** The size of the parts that can be large, if it has any. */
    readonly bulk?: (request: ModelRequests[Op]) => number;
  };
  readonly reply: {
    readonly toWire: (reply: ModelReplies[Op]) => WireReplies[Op];
    readonly fromWire: (reply: WireReplies[Op]) => ModelReplies[Op];
  };
}

const same = <T>(value: T): T => value;
const withWait = <T>(call: T, waitMs: number): T & { waitMs: number } => ({ ...call, waitMs });
const bulkOfReceipts = ({ taken }: { taken: readonly string[] }): number => taken.length * NAME_BYTES;

const bulkOfPlan = (steps: readonly PlannedStep[]): number =>
  steps.reduce((sum, { signalFrom = [] }) => sum + PLANNED_STEP_BYTES + signalFrom.length * NAME_BYTES, 0);

const SAME = { toWire: same, fromWire: same };

const STATE: WireOperation<'signal'>['reply'] = {
  toWire: (reply) => ({ ...reply, state: stateToWire(reply) }),
  fromWire: ({ state, ...rest }) => ({ ...stateFromWire(required(state, 'state')), ...rest }),
};

const CONTENT: WireOperation<'prepare'>['request'] = {
  toWire: (call) => ({ ...call, message: contentToWire(call.message) }),
  fromWire: (call) => ({ ...call, message: contentFromWire(required(call.message, 'message')) }),
  bulk: ({ message }) => message.body.length + SUMMARY_BYTES,
};

const SUMMARY: WireOperation<'prepare'>['reply'] = {
  toWire: (reply) => ({ ...reply, message: storedToWire(reply.message) }),
  fromWire: (reply) => ({ ...reply, message: messageSummaryFromWire(required(reply.message, 'message')) }),
};

export const OPERATIONS: { readonly [Op in OperationName]: WireOperation<Op> } = {
  begin: {
    decoder: wire.BeginRequest,
    request: {
      toWire: (request) => ({
        ...request,
        timeoutMs: whole(request.timeoutMs),
        retryCancelled: request.retryCancelled ?? false,
        onSettled: request.onSettled,
      }),
      fromWire: same,
    },
    reply: STATE,
  },
  startSaga: {
    decoder: wire.StartSagaRequest,
    request: {
      toWire: (request) => ({
        ...request,
        steps: request.steps.map(stepToWire),
        timeoutMs: optionalWhole(request.timeoutMs),
        retryCancelled: request.retryCancelled ?? false,
        onSettled: request.onSettled,
        waitMs: whole(request.waitMs),
        turn: request.turn && turnToWire(request.turn),
      }),
      fromWire: (request) => ({
        ...request,
        steps: request.steps.map(stepFromWire),
        turn: request.turn && turnFromWire(request.turn),
      }),
      bulk: ({ input, steps, turn }) => input.length + bulkOfPlan(steps) + bulkOfTurn(turn),
    },
    reply: STATE,
  },
  schedule: {
    decoder: wire.ScheduleRequest,
    request: {
      toWire: (request) => ({ ...request, steps: request.steps.map(stepToWire), onSettled: request.onSettled }),
      fromWire: (request) => ({
        ...request,
        missed: request.missed as Timetable['missed'],
        steps: request.steps.map(stepFromWire),
      }),
      bulk: ({ steps }) => bulkOfPlan(steps),
    },
    reply: SAME,
  },
  signal: {
    decoder: wire.SignalRequest,
    request: {
      toWire: (request) => ({ ...request, ref: refToWire(request.ref) }),
      fromWire: (request) => ({ ...request, ref: refFromWire(request.ref) }),
      bulk: ({ value }) => value.length,
    },
    reply: STATE,
  },
  register: {
    decoder: wire.RegisterRequest,
    request: {
      toWire: (request) => ({ ...request, keyNames: request.keyNames ?? [] }),
      fromWire: same,
      bulk: ({ payload }) => payload.length,
    },
    reply: STATE,
  },
  report: {
    decoder: wire.ReportRequest,
    request: {
      toWire: same,
      fromWire: (request) => ({ ...request, used: request.used ?? NOTHING_USED }),
      bulk: ({ used }) => positionCount(used) * POSITION_BYTES,
    },
    reply: STATE,
  },
  explain: {
    decoder: wire.ExplainRequest,
    request: {
      toWire: (request) => ({ ...request, reason: reasonToWire(request.reason) }),
      fromWire: (request) => ({ ...request, reason: required(reasonFromWire(request.reason), 'reason') }),
      bulk: ({ reason }) => bulkOfRefusal(reason),
    },
    reply: STATE,
  },
  endAttempt: {
    decoder: wire.EndAttemptRequest,
    request: {
      toWire: (request) => ({ ...request, reason: reasonToWire(request.reason), waitMs: whole(request.waitMs) }),
      fromWire: (request) => ({ ...request, reason: reasonFromWire(request.reason) }),
      bulk: ({ reason }) => bulkOfRefusal(reason),
    },
    reply: { toWire: (reply) => ({ ...reply, remainingMs: whole(reply.remainingMs) }), fromWire: same },
  },
  commit: {
    decoder: wire.CommitRequest,
    request: {
      toWire: (request) => ({
        ...request,
        holdMs: optionalWhole(request.holdMs),
        reportWaitMs: whole(request.reportWaitMs),
        waitMs: whole(request.waitMs),
      }),
      fromWire: (request) => ({ ...request, used: request.used ?? NOTHING_USED }),
      bulk: ({ used, result }) => positionCount(used) * POSITION_BYTES + (result?.length ?? 0),
    },
    reply: STATE,
  },
  decide: {
    decoder: wire.DecideRequest,
    request: {
      toWire: (request) => ({
        ...request,
        ref: refToWire(request.ref),
        decision: phases.toWire(request.decision),
        reason: reasonToWire(request.reason),
        value: request.value,
        waitMs: whole(request.waitMs),
      }),
      fromWire: (request) => ({
        ...request,
        ref: refFromWire(request.ref),
        decision: phases.fromWire(request.decision, 'decision'),
        reason: reasonFromWire(request.reason),
      }),
      bulk: ({ value, reason }) => (value?.payload.length ?? 0) + bulkOfRefusal(reason),
    },
    reply: STATE,
  },
  extend: {
    decoder: wire.ExtendRequest,
    request: {
      toWire: (request) => ({ ...request, ref: refToWire(request.ref), holdMs: whole(request.holdMs) }),
      fromWire: (request) => ({ ...request, ref: refFromWire(request.ref) }),
    },
    reply: STATE,
  },
  status: {
    decoder: wire.StatusRequest,
    request: {
      toWire: (request) => ({
        ...request,
        ref: refToWire(request.ref),
        until: milestones.toWire(request.until),
        waitMs: whole(request.waitMs),
      }),
      fromWire: (request) => ({
        ...request,
        ref: refFromWire(request.ref),
        until: milestones.optionalFromWire(request.until, 'until'),
      }),
    },
    reply: STATE,
  },
  unfinished: {
    decoder: wire.UnfinishedRequest,
    request: { ...SAME, bulk: ({ transactionIds }) => transactionIds.length * POSITION_BYTES },
    reply: SAME,
  },
  recall: { decoder: wire.RecallRequest, request: SAME, reply: SAME },
  history: {
    decoder: wire.HistoryRequest,
    request: SAME,
    reply: {
      toWire: ({ history }) => ({ history: historyToWire(history) }),
      fromWire: ({ history }) => ({ history: historyFromWire(required(history, 'history')) }),
    },
  },
  show: {
    decoder: wire.ShowRequest,
    request: SAME,
    reply: {
      toWire: (reply) => ({
        ...reply,
        summary: summaryToWire(reply),
        reason: reasonToWire(reply.reason),
        deadlineMs: whole(reply.deadlineMs),
        branches: reply.branches.map(branchToWire),
        onSettled: reply.onSettled,
      }),
      fromWire: ({ summary, ...rest }) => ({
        ...summaryFromWire(required(summary, 'summary')),
        ...rest,
        reason: reasonFromWire(rest.reason),
        branches: rest.branches.map(branchFromWire),
      }),
    },
  },
  list: {
    decoder: wire.ListRequest,
    request: {
      toWire: (request) => ({
        ...request,
        status: statuses.toWire(request.status),
        stuckOnly: request.stuckOnly ?? false,
        limit: whole(request.limit),
      }),
      fromWire: (request) => ({ ...request, status: statuses.optionalFromWire(request.status, 'status') }),
    },
    reply: {
      toWire: (reply) => ({ ...reply, transactions: reply.transactions.map(summaryToWire) }),
      fromWire: (reply) => ({ ...reply, transactions: reply.transactions.map(summaryFromWire) }),
    },
  },

  prepare: { decoder: messaging.PrepareRequest, request: CONTENT, reply: SUMMARY },
  confirm: { decoder: messaging.ConfirmRequest, request: SAME, reply: SUMMARY },
  discard: { decoder: messaging.DiscardRequest, request: SAME, reply: SUMMARY },
  saveAndSend: { decoder: messaging.SaveAndSendRequest, request: CONTENT, reply: SUMMARY },
  sendDirect: { decoder: messaging.SendDirectRequest, request: CONTENT, reply: SAME },
  resend: { decoder: messaging.ResendRequest, request: CONTENT, reply: SUMMARY },
  resendById: { decoder: messaging.ResendByIdRequest, request: SAME, reply: SUMMARY },
  markDead: { decoder: messaging.MarkDeadRequest, request: SAME, reply: SUMMARY },
  acknowledge: { decoder: messaging.AcknowledgeRequest, request: SAME, reply: SUMMARY },
  getMessage: {
    decoder: messaging.GetMessageRequest,
    request: SAME,
    reply: {
      toWire: SUMMARY.toWire,
      fromWire: (reply) => ({ ...reply, message: messageDetailFromWire(required(reply.message, 'message')) }),
    },
  },
  deleteMessage: { decoder: messaging.DeleteMessageRequest, request: SAME, reply: SAME },
  resendDead: { decoder: messaging.ResendDeadRequest, request: SAME, reply: SAME },
  listMessages: {
    decoder: messaging.ListMessagesRequest,
    request: {
      toWire: (call) => ({ ...call, filter: filterToWire(call.filter) }),
      fromWire: (call) => ({ ...call, filter: call.filter ? filterFromWire(call.filter) : {} }),
    },
    reply: {
      toWire: (reply) => ({ ...reply, messages: reply.messages.map(storedToWire) }),
      fromWire: (reply) => ({ ...reply, messages: reply.messages.map(messageSummaryFromWire) }),
    },
  },
  takeChecks: {
    decoder: messaging.TakeChecksRequest,
    request: { toWire: withWait, fromWire: same },
    reply: {
      toWire: (reply) => ({ ...reply, messages: reply.messages.map(storedToWire) }),
      fromWire: (reply) => ({ ...reply, messages: reply.messages.map(messageDetailFromWire) }),
    },
  },
  reportUnknown: { decoder: messaging.ReportUnknownRequest, request: SAME, reply: SUMMARY },
  findPrepared: {
    decoder: messaging.FindPreparedRequest,
    request: { ...SAME, bulk: ({ messageIds }) => messageIds.length * NAME_BYTES },
    reply: SAME,
  },

  subscribe: {
    decoder: messaging.SubscribeRequest,
    request: { ...SAME, bulk: ({ topics }) => topics.length * NAME_BYTES },
    reply: SAME,
  },
  unsubscribe: { decoder: messaging.UnsubscribeRequest, request: SAME, reply: SAME },
  enqueue: {
    decoder: messaging.EnqueueRequest,
    request: { ...SAME, bulk: ({ events }) => events.reduce((bytes, event) => bytes + bulkOfEvent(event), 0) },
    reply: SAME,
  },
  receive: {
    decoder: messaging.ReceiveRequest,
    request: { toWire: withWait, fromWire: same, bulk: bulkOfReceipts },
    reply: SAME,
  },
  leave: { decoder: messaging.LeaveRequest, request: { ...SAME, bulk: bulkOfReceipts }, reply: SAME },
  reportLetters: {
    decoder: messaging.ReportLettersRequest,
    request: {
      toWire: (call) => ({ ...call, report: call.report }),
      // The states are checked with the rest of the call.
      fromWire: (call) => ({ ...call, report: call.report as LetterReport | undefined }),
      bulk: ({ report, doneOrders }) => (report ? bulkOfReport(report) : 0) + doneOrders.length * NAME_BYTES,
    },
    reply: SAME,
  },
};

export const OPERATION_NAMES = Object.keys(OPERATIONS) as OperationName[];

/** The size of the parts of a request that can be large. */
export function bulkOf(request: Request): number {
  const operation = operationOf(request);
  return bulkOfFields(operation.op, operation);
}

function bulkOfFields<Op extends OperationName>(op: Op, fields: ModelRequests[Op]): number {
  return OPERATIONS[op].request.bulk?.(fields) ?? 0;
}
