// Conversion of the values inside the requests and replies about transactions.
import type { BranchDetail, OpenStep, Ref, TransactionState, TransactionSummary } from '../model/rpc/index.js';
import type { PlannedStep } from '../model/transaction/plan.js';
import {
  branchStates,
  optionalWhole,
  reasonFromWire,
  reasonToWire,
  required,
  statuses,
  whole,
  workPhases,
} from './fields.js';
import type * as wire from './generated/tercet/v1/coordinator.js';

export function stepToWire(step: PlannedStep): wire.PlannedStep {
  const { withPrevious = false, signal = false, pointOfNoReturn = false, retry } = step;
  const signalFrom = step.signalFrom && { services: [...step.signalFrom] };
  return { ...step, withPrevious, signal, pointOfNoReturn, retry, signalFrom };
}

export function stepFromWire(step: wire.PlannedStep): PlannedStep {
  return { ...step, signalFrom: step.signalFrom?.services, role: step.role as PlannedStep['role'] };
}

export function refToWire(ref: Ref): wire.Ref {
  return { by: typeof ref === 'string' ? { $case: 'transactionId', value: ref } : { $case: 'key', value: ref.key } };
}

export function refFromWire(ref: wire.Ref | undefined): Ref {
  const { $case, value } = required(ref?.by, 'ref');
  return $case === 'key' ? { key: value } : value;
}

export function stateToWire(state: TransactionState): wire.TransactionState {
  return {
    ...state,
    status: statuses.toWire(state.status),
    reason: reasonToWire(state.reason),
    remainingMs: whole(state.remainingMs),
    expiresMs: optionalWhole(state.expiresMs),
    explanation: reasonToWire(state.explanation),
    steps: (state.steps ?? []).map((step) => ({ ...step, untilMs: optionalWhole(step.untilMs) })),
  };
}

export function stateFromWire(state: wire.TransactionState): TransactionState {
  return {
    ...state,
    status: statuses.fromWire(state.status, 'status'),
    reason: reasonFromWire(state.reason),
    explanation: reasonFromWire(state.explanation),
    steps: state.steps.length > 0 ? (state.steps as OpenStep[]) : undefined,
  };
}

export function summaryToWire(summary: TransactionSummary): wire.TransactionSummary {
  return { ...summary, status: statuses.toWire(summary.status), createdMs: whole(summary.createdMs) };
}

export function summaryFromWire(summary: wire.TransactionSummary): TransactionSummary {
  return { ...summary, status: statuses.fromWire(summary.status, 'status') };
}

export function branchToWire(branch: BranchDetail): wire.BranchDetail {
  return {
    ...branch,
    phase: workPhases.toWire(branch.phase),
    state: branchStates.toWire(branch.state),
    dueMs: optionalWhole(branch.dueMs),
    step: branch.step,
  };
}

export function branchFromWire(branch: wire.BranchDetail): BranchDetail {
  return {
    ...branch,
    phase: workPhases.optionalFromWire(branch.phase, 'phase'),
    state: branchStates.fromWire(branch.state, 'state'),
    step: branch.step as BranchDetail['step'],
  };
}
