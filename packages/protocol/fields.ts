// Conversion of the values that requests, replies and frames share.
import { toBase64 } from '../kit/bytes.js';
import { ERROR_CODES, type Reason, TercetError } from '../kit/errors.js';
import type { BranchDetail, Milestone, Phase, Status, WorkPhase } from '../model/rpc/index.js';
import type { LoggedReason, TypedRefusal } from '../model/transaction/reason.js';
import * as wire from './generated/tercet/v1/coordinator.js';

/** Rounds to an integer that the other side can decode. NaN becomes -1, which no field of a request accepts. */
export function whole(value: number): number {
  if (Number.isSafeInteger(value)) return value;
  if (Number.isNaN(value)) return -1;
  return Math.min(Math.max(Math.round(value), Number.MIN_SAFE_INTEGER), Number.MAX_SAFE_INTEGER);
}

export function optionalWhole(value: number | undefined): number | undefined {
  return value === undefined ? undefined : whole(value);
}

export function required<T>(value: T | undefined, field: string): T {
  if (value === undefined) throw new TercetError('INVALID_ARGUMENT', `${field} is missing. Set it.`);
  return value;
}

/** Maps the model's names to an enum's numbers. Zero, as always in protobuf, is for none. */
class Enumeration<Name extends string, Code extends number> {
  readonly #codes: Record<Name, Code>;
  readonly #names: Map<number, Name>;

  constructor(codes: Record<Name, Code>) {
    this.#codes = codes;
    this.#names = new Map((Object.keys(codes) as Name[]).map((name) => [codes[name], name]));
  }

  /** A wrong name must be refused by the reader, not pass for none. */
  toWire(name: Name | undefined): Code {
    return (name === undefined ? 0 : (this.#codes[name] ?? -1)) as Code;
  }

  fromWire(code: Code, field: string): Name {
    const name = this.#names.get(code);
    if (name !== undefined) return name;
    const choices = [...this.#names].map(([known, meaning]) => `${known} (${meaning})`).join(', ');
    throw new TercetError('INVALID_ARGUMENT', `${field} is ${code}, but must be one of ${choices}.`);
  }

  optionalFromWire(code: Code, field: string): Name | undefined {
    return code === 0 ? undefined : this.fromWire(code, field);
  }
}

export const statuses = new Enumeration<Status, wire.TransactionStatus>({
  trying: wire.TransactionStatus.TRYING,
  prepared: wire.TransactionStatus.PREPARED,
  confirming: wire.TransactionStatus.CONFIRMING,
  cancelling: wire.TransactionStatus.CANCELLING,
  confirmed: wire.TransactionStatus.CONFIRMED,
  cancelled: wire.TransactionStatus.CANCELLED,
});

export const phases = new Enumeration<Phase, wire.Phase>({ confirm: wire.Phase.CONFIRM, cancel: wire.Phase.CANCEL });

export const workPhases = new Enumeration<WorkPhase, wire.Phase>({
  confirm: wire.Phase.CONFIRM,
  cancel: wire.Phase.CANCEL,
  run: wire.Phase.RUN,
  resolve: wire.Phase.RESOLVE,
});

export const milestones = new Enumeration<Milestone, wire.Milestone>({
  sealed: wire.Milestone.SEALED,
  decided: wire.Milestone.DECIDED,
  settled: wire.Milestone.SETTLED,
});

export const branchStates = new Enumeration<BranchDetail['state'], wire.BranchState>({
  registered: wire.BranchState.REGISTERED,
  blocked: wire.BranchState.BLOCKED,
  waiting: wire.BranchState.WAITING,
  running: wire.BranchState.RUNNING,
  done: wire.BranchState.DONE,
});

const reasonKinds = new Enumeration<Reason['kind'], wire.ReasonKind>({
  error: wire.ReasonKind.ERROR,
  timeout: wire.ReasonKind.TIMEOUT,
  operator: wire.ReasonKind.OPERATOR,
});

const cancellerKinds = new Enumeration<NonNullable<Reason['by']>['kind'], wire.CancellerKind>({
  service: wire.CancellerKind.SERVICE,
  operator: wire.CancellerKind.OPERATOR,
});

type WireRefusal = Pick<wire.Reason, 'name' | 'payload'>;

export function refusalToWire({ name, payload }: TypedRefusal): WireRefusal & { payload: Uint8Array | undefined } {
  return { name, payload: payload === undefined ? undefined : Buffer.from(payload, 'base64') };
}

export function refusalFromWire({ name, payload }: WireRefusal): TypedRefusal {
  return { ...(name !== undefined && { name }), ...(payload && { payload: toBase64(payload) }) };
}

export function reasonToWire(reason: LoggedReason | undefined): wire.Reason | undefined {
  if (!reason) return undefined;
  const { kind, by } = reason;
  return {
    ...reason,
    ...refusalToWire(reason),
    kind: reasonKinds.toWire(kind),
    by: by && { ...by, kind: cancellerKinds.toWire(by.kind) },
  };
}

export function reasonFromWire(reason: wire.Reason | undefined): LoggedReason | undefined {
  if (!reason) return undefined;
  const { action, by, name, payload, ...rest } = reason;
  const kind = reasonKinds.fromWire(reason.kind, 'reason.kind');
  // Users see this object, so it has no key without a value.
  return {
    ...rest,
    kind,
    ...(action !== undefined && { action }),
    ...refusalFromWire({ name, payload }),
    ...(by && { by: { ...by, kind: cancellerKinds.fromWire(by.kind, 'reason.by.kind') } }),
  };
}

export function errorToWire({ code, message, transactionId, reason }: TercetError): wire.Error {
  return { code, message, transactionId, reason: reasonToWire(reason) };
}

export function errorFromWire({ code, message, transactionId, reason }: wire.Error): TercetError {
  const known = ERROR_CODES.find((candidate) => candidate === code);
  const details = { transactionId, reason: reasonFromWire(reason) };
  return new TercetError(known ?? 'INTERNAL', known ? message : `${code}: ${message}`, details);
}
