// Transactions, as people read them.
import { originOf } from '../kit/errors.js';
import { NO_DEADLINE_MS } from '../model/limits.js';
import type { BranchDetail, StepDetail, TransactionDetail, TransactionSummary } from '../model/rpc/index.js';
import { NOTICE_ACTION, NOTICE_POSITION } from '../model/transaction/model.js';
import { NONE, timeText } from './commands/output.js';
import { neutralise, table } from './terminal.js';

/** `whereOf` adds a column. */
export function listText<Row extends TransactionSummary>(
  transactions: readonly Row[],
  limit: number,
  whereOf?: (row: Row) => string,
): string {
  const last = transactions.at(-1);
  if (!last) return 'No transactions.';
  const text = table([
    ['ID', 'STATUS', 'SERVICE', 'CREATED', 'KEY', ...(whereOf ? ['AT'] : [])],
    ...transactions.map((each) => [
      each.transactionId,
      statusText(each),
      each.service,
      timeText(each.createdMs),
      each.key ?? NONE,
      ...(whereOf ? [whereOf(each)] : []),
    ]),
  ]);
  return transactions.length < limit
    ? text
    : `${text}\n\nFor older ones, add --before ${neutralise(last.transactionId)}`;
}

export function detailText(detail: TransactionDetail, nowMs: number): string {
  const facts = table([
    ['Transaction', detail.transactionId],
    ['Status', statusText(detail)],
    ['Kind', detail.kind],
    ...(detail.saga === undefined ? [] : [['Saga', detail.saga]]),
    ['Service', detail.service],
    ['Key', detail.key ?? NONE],
    ['Created', timeText(detail.createdMs)],
    ['Deadline', detail.deadlineMs < NO_DEADLINE_MS ? timeText(detail.deadlineMs) : NONE],
    ...(detail.reason ? [['Reason', `${originOf(detail.reason)}: ${detail.reason.message}`]] : []),
    ...(detail.reason?.name === undefined ? [] : [['Refused with', detail.reason.name]]),
    ...holdFacts(detail),
  ]);
  if (detail.branches.length === 0) return `${facts}\n\nNo branches.`;
  const rows = detail.saga === undefined ? branchRows(detail) : stepRows(detail);
  if (detail.refused) {
    const advice =
      'Nothing ran. Start it again if it is still wanted, and dismiss this with "tercet tx resolve", branch 1.';
    return detail.stuck ? `${facts}\n\n${advice}` : facts;
  }
  const notes = detail.branches.flatMap((branch) => notesOn(branch, nowMs)).map(neutralise);
  if (detail.omittedBranches)
    notes.unshift(`${detail.omittedBranches} finished calls, from the middle of the run, are left out.`);
  return [facts, table(rows), notes.join('\n')].join('\n\n').trimEnd();
}

function holdFacts({ valueBytes, valueUnread, onSettled }: TransactionDetail): string[][] {
  const facts: string[][] = [];
  if (valueBytes !== undefined)
    facts.push(['Value', `${valueBytes} bytes${valueUnread ? ', which no confirm read' : ''}`]);
  if (onSettled?.confirmed) facts.push(['Once confirmed', `publishes ${onSettled.confirmed}`]);
  if (onSettled?.cancelled) facts.push(['Once cancelled', `publishes ${onSettled.cancelled}`]);
  return facts;
}

function branchRows(detail: TransactionDetail): string[][] {
  return [
    ['BRANCH', 'SERVICE', 'ACTION', 'DATABASE', 'PHASE', 'STATE', 'FAILURES'],
    ...detail.branches.map(({ position, service, action, database, phase = NONE, state, failures }) => [
      position,
      service,
      action,
      database,
      phase,
      state,
      String(failures),
    ]),
  ];
}

function stepRows({ branches }: TransactionDetail): string[][] {
  return [
    ['STEP', 'NAME', 'SERVICE', 'DATABASE', 'RUN', 'COMPENSATION', 'FAILURES', 'PLAN'],
    ...branches.map((branch) => [
      branch.position,
      branch.step?.name ?? branch.action,
      branch.service,
      branch.database || NONE,
      runText(branch),
      branch.step && branch.phase === 'cancel' ? branch.state : NONE,
      String(branch.failures),
      branch.step ? planText(branch.step) : '',
    ]),
  ];
}

function runText({ step, phase, state }: BranchDetail): string {
  if (step?.succeeded) return 'done';
  if (step?.outcomeUnknown) return 'unknown';
  if (step?.failed) return 'failed';
  if (step?.signal && state === 'done') return 'timed out';
  if (step?.role === 'function' && phase === undefined) return 'idle';
  if (phase === 'run' || !step) return state;
  if (phase === 'resolve') return 'in doubt';
  return phase === undefined ? NONE : 'stopped';
}

function planText({ withPrevious, signal, pointOfNoReturn, role }: StepDetail): string {
  const marks = [
    role,
    withPrevious && 'with the previous',
    signal && 'signal',
    pointOfNoReturn && 'point of no return',
  ];
  return marks.filter(Boolean).join(', ');
}

function notesOn(
  { position, service, action, database, state, dueMs, waitsForLimit, lastError, step, heldBy }: BranchDetail,
  nowMs: number,
): string[] {
  const notes: string[] = [];
  const subject = step ? `${step.role === 'function' ? 'Workflow' : 'Step'} ${step.name}` : `Branch ${position}`;
  if (heldBy !== undefined) {
    notes.push(
      `${subject} is held by ${heldBy}. End that with "tercet tx resolve" or "tercet tx release", branch ${position}.`,
    );
  } else if (state === 'waiting' && step?.role === 'sleep') {
    notes.push(`It sleeps until ${timeText(dueMs ?? nowMs)}.`);
  } else if (state === 'waiting' && step?.signal) {
    notes.push(`${subject} waits for its signal${dueMs === undefined ? '' : ` until ${timeText(dueMs)}`}.`);
  } else if (waitsForLimit && (dueMs ?? 0) > nowMs) {
    notes.push(`${subject} waits for a place within the concurrency or rate that ${service} gives it.`);
  } else if (state === 'waiting' && dueMs !== undefined) {
    const isNotice = position === NOTICE_POSITION && action === NOTICE_ACTION;
    const need = isNotice ? 'has started a Bus' : `offers the ${step ? 'step' : 'action'} ${action}`;
    const offer = `${need}${database && ` on database ${database}`}`;
    notes.push(
      dueMs > nowMs
        ? `${subject} is next due at ${timeText(dueMs)}.`
        : `${subject}, due since ${timeText(dueMs)}, waits for an instance of ${service} that ${offer}.`,
    );
    if (dueMs <= nowMs) notes.push(`"tercet service list" shows whether ${service} is absent or paused.`);
  }
  if (lastError !== undefined) notes.push(`${subject} last failed with: ${lastError}`);
  if (step?.outcomeUnknown) {
    notes.push(
      `"tercet tx hold" it, and ask the other system. If it happened, "tercet tx resolve" branch ${position}; if not, "tercet tx cancel".`,
    );
  }
  return notes;
}

function statusText({ status, stuck }: TransactionSummary): string {
  return stuck ? `${status} (stuck)` : status;
}
