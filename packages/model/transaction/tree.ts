// How the call tree grows in the log, and the check that it is whole. A repeat of any change alters nothing.
import { cancelledError, TercetError } from '../../kit/errors.js';
import { isBelow } from '../ids.js';
import { BRANCHES_MAX, POSITIONS_MAX, TRANSACTION_PAYLOADS_MAX_BYTES } from '../limits.js';
import type { Usage } from '../rpc/index.js';
import { mayOutrunAnother } from './deliveries.js';
import { type Branch, branchOf, type Report, type Transaction } from './model.js';
import type { LoggedReason } from './reason.js';
import { addWork, type Moment } from './work.js';

/** Those of abandoned attempts make way for new ones. Beyond that, later ones are dropped. */
const EXPLANATIONS_MAX = 32;

export type TreeCheck =
  | { readonly kind: 'whole' }
  | { readonly kind: 'awaitingReport' | 'broken'; readonly position: string; readonly message: string };

export function addBranch(transaction: Transaction, branch: Branch): Transaction {
  const { position } = branch;
  refuseIfCancelled(transaction, position);
  const first = transaction.branches.find((other) => other.position === position);
  if (first) {
    const difference = differenceBetween(first, branch);
    if (!difference) return branch.takesValue ? transaction : takenByOlderLibrary(transaction, first);
    throw redeliveryConflict(
      transaction,
      `called ${first.service}'s ${first.action} at ${position}, and this one has ${difference}`,
    );
  }
  refuseIfSealed(transaction);
  if (transaction.branches.length >= BRANCHES_MAX) throw tooLarge(transaction, `${BRANCHES_MAX} branches`);
  checkRoomForPayload(transaction, branch.payload);
  return { ...transaction, branches: [...transaction.branches, branch] };
}

/** A redelivery to an older instance may be the one whose try commits. */
function takenByOlderLibrary(transaction: Transaction, branch: Branch): Transaction {
  const { status, branches } = transaction;
  if (!branch.takesValue || status !== 'trying') return transaction;
  return { ...transaction, branches: branches.with(branches.indexOf(branch), { ...branch, takesValue: undefined }) };
}

export function addReport(transaction: Transaction, position: string, used: Report): Transaction {
  refuseIfCancelled(transaction, position);
  const first = transaction.reports?.[position];
  if (first) {
    if (outline(first) === outline(used)) return transaction;
    throw redeliveryConflict(transaction, `of the call at ${position} used other actions, calls or attempts`);
  }
  refuseIfSealed(transaction);
  const reports = { ...transaction.reports, [position]: used };
  const steps = Object.values(reports).reduce((sum, report) => sum + positionCount(report), 0);
  if (Math.max(steps, Object.keys(reports).length) > POSITIONS_MAX)
    throw tooLarge(transaction, `${POSITIONS_MAX} steps`);
  return { ...transaction, reports };
}

/** The first stands, unless a redelivery brings a typed refusal where there was none. */
export function addExplanation(transaction: Transaction, position: string, reason: LoggedReason): Transaction {
  const { explanations = {}, status } = transaction;
  const first = explanations[position];
  if (status !== 'trying' || (first && (first.name !== undefined || reason.name === undefined))) return transaction;
  let others = Object.entries(explanations).filter(([other]) => other !== position);
  if (others.length >= EXPLANATIONS_MAX) others = others.filter(([other]) => !abandonedAt(transaction, other));
  if (others.length >= EXPLANATIONS_MAX) return transaction;
  return { ...transaction, explanations: { ...Object.fromEntries(others), [position]: reason } };
}

/**
 * What the scopes that failed at or below `failedAt` said. Failures travel up the tree, so the deepest knows most. But
 * one may have answered another's typed refusal with its own, so of those the outermost counts.
 */
export function explanationOf(transaction: Transaction, failedAt: string): LoggedReason | undefined {
  const isRecovered = (position: string): boolean =>
    transaction.reports?.[position] !== undefined || isBelow(abandonedAt(transaction, position) ?? '', failedAt);
  const deepestFirst = Object.entries(transaction.explanations ?? {})
    .filter(([position]) => (position === failedAt || isBelow(position, failedAt)) && !isRecovered(position))
    .sort(([a], [b]) => b.split('.').length - a.split('.').length)
    .map(([, reason]) => reason);
  return deepestFirst.findLast(({ name }) => name !== undefined) ?? deepestFirst[0];
}

/** Why the branch at `position` is cancelled: with the attempt that holds it, or else with the whole transaction. */
export function whyCancelled(transaction: Transaction, position: string): LoggedReason | undefined {
  const attempt = abandonedAbove(transaction, position);
  if (attempt === undefined) return transaction.reason;
  const message = `the attempt at ${attempt} was abandoned.`;
  return explanationOf(transaction, attempt) ?? { kind: 'error', service: transaction.service, message };
}

export function endAttempt(transaction: Transaction, position: string, keep: boolean, at: Moment): Transaction {
  refuseIfCancelled(transaction);
  const fate = keep ? 'kept' : 'abandoned';
  const first = transaction.attempts?.[position];
  if (first === fate) return transaction;
  // An abandoned outer attempt has taken this one with it, whatever was recorded here.
  if (abandonedAbove(transaction, position) !== undefined) {
    if (keep) refuseIfCancelled(transaction, position);
    return transaction;
  }
  if (first) throw redeliveryConflict(transaction, `${first} the attempt at ${position}, and this one has ${fate} it`);
  refuseIfSealed(transaction);
  const attempts = { ...transaction.attempts, [position]: fate } as const;
  if (Object.keys(attempts).length > POSITIONS_MAX) throw tooLarge(transaction, `${POSITIONS_MAX} attempts`);
  if (keep) return { ...transaction, attempts };
  const reserved = branchesWithoutWork(transaction, (branch) => isBelow(branch.position, position));
  return addWork({ ...transaction, attempts }, 'cancel', reserved.reverse(), at);
}

export function hasWorkBelow(transaction: Transaction, position: string): boolean {
  return transaction.work.some((item) => !item.done && isBelow(branchOf(transaction, item).position, position));
}

/** In order of registration. Before the decision, the only branches with work are those of abandoned attempts. */
export function branchesWithoutWork(
  transaction: Transaction,
  include: (branch: Branch) => boolean = () => true,
): number[] {
  const taken = new Set(transaction.work.map((item) => item.branch));
  const indexes: number[] = [];
  transaction.branches.forEach((branch, index) => {
    if (!taken.has(index) && include(branch)) indexes.push(index);
  });
  return indexes;
}

/**
 * Whether the tries that the scopes reported as committed are exactly the branches that would be confirmed. Only the
 * transaction's home knows that no report was answered and then lost.
 */
export function checkTree(transaction: Transaction, root: Usage, isAtHome = false): TreeCheck {
  const tries = new Set<string>();
  const calls = new Set<string>();
  const reports = [root];
  for (const report of reports) {
    for (const position of report.tries) tries.add(position);
    for (const position of report.attempts) {
      if (transaction.attempts?.[position] === 'kept') continue;
      return { kind: 'broken', position, message: `the attempt at ${position} was used, but the log has not kept it.` };
    }
    for (const position of report.calls) {
      if (calls.has(position)) continue;
      calls.add(position);
      const joined = transaction.reports?.[position];
      if (!joined) {
        const message = `the call at ${position} has no join that ended well. The other side must wrap its work in tercet.join(); use an ordinary client for a service that takes no part.`;
        return { kind: 'awaitingReport', position, message };
      }
      if (!isAtHome && mayOutrunAnother(transaction, joined)) {
        const message = `the call at ${position} was delivered twice, and after a coordinator's failure it is not known whether both deliveries took the same steps.`;
        return { kind: 'broken', position, message };
      }
      reports.push(joined);
    }
  }
  for (const { position, service, action } of transaction.branches) {
    if (abandonedAbove(transaction, position) !== undefined || tries.delete(position)) continue;
    const message = `${service}'s ${action} at ${position} is in the log, but no scope that ended well used it.`;
    return { kind: 'broken', position, message };
  }
  for (const position of tries) {
    return {
      kind: 'broken',
      position,
      message: `the try at ${position} was used, but is not a live branch in the log.`,
    };
  }
  return { kind: 'whole' };
}

export function checkRoomForPayload(transaction: Transaction, base64: string): void {
  const chars = transaction.branches.reduce((sum, branch) => sum + branch.payload.length, base64.length);
  if ((chars / 4) * 3 > TRANSACTION_PAYLOADS_MAX_BYTES) {
    throw tooLarge(transaction, `${TRANSACTION_PAYLOADS_MAX_BYTES} bytes of arguments and result`);
  }
}

export function positionCount({ tries, calls, attempts }: Usage): number {
  return tries.length + calls.length + attempts.length;
}

/** Throws if the transaction is cancelled, or the part of it that holds `position`. */
export function refuseIfCancelled(transaction: Transaction, position?: string): void {
  const { id, reason, service } = transaction;
  if (reason) throw cancelledError(id, reason);
  const attempt = position === undefined ? undefined : abandonedAbove(transaction, position);
  if (attempt === undefined) return;
  const message = `The attempt at ${attempt} of transaction ${id} was abandoned, so it takes no more work.`;
  throw new TercetError('TRANSACTION_CANCELLED', message, {
    transactionId: id,
    reason: { kind: 'error', service, message },
  });
}

/** The innermost abandoned attempt that is at `position`, or holds it. */
function abandonedAt(transaction: Transaction, position: string): string | undefined {
  return transaction.attempts?.[position] === 'abandoned' ? position : abandonedAbove(transaction, position);
}

/** The innermost abandoned attempt that holds `position`. */
function abandonedAbove({ attempts }: Transaction, position: string): string | undefined {
  if (!attempts) return undefined;
  for (let end = position.lastIndexOf('.'); end > 0; end = position.lastIndexOf('.', end - 1)) {
    if (attempts[position.slice(0, end)] === 'abandoned') return position.slice(0, end);
  }
  return undefined;
}

function refuseIfSealed({ id, status }: Transaction): void {
  if (status === 'trying') return;
  const message = `Transaction ${id} is already ${status} and takes no new work. Finish all work before its scope ends.`;
  throw new TercetError('TRANSACTION_CLOSED', message, { transactionId: id });
}

function differenceBetween(first: Branch, second: Branch): string | undefined {
  if (first.service !== second.service || first.action !== second.action) return 'another action';
  if (first.database !== second.database) return 'another database';
  return first.digest === second.digest ? undefined : 'other arguments';
}

/** Concurrent steps end in any order, so order is no difference. */
function outline({ tries, calls, attempts }: Usage): string {
  return [tries, calls, attempts].map((positions) => positions.toSorted().join()).join(';');
}

function redeliveryConflict({ id }: Transaction, firstDid: string): TercetError {
  const message = `The first delivery of this request ${firstDid}. A request that is sent again must do the same: derive times and ids from the request, and make a new tercet.call() for a new request.`;
  return new TercetError('CONFLICT', message, { transactionId: id });
}

function tooLarge({ id }: Transaction, limit: string): TercetError {
  const message = `Transaction ${id} would pass the limit of ${limit}. Split it into smaller transactions.`;
  return new TercetError('LIMIT_EXCEEDED', message, { transactionId: id });
}
