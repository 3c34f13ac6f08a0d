// Says in plain words where a transaction stands, and what an operator should do about it.
import type { BranchView, SagaStepView, Services, TransactionView } from '../admin-api/contract.js';
import { counted, relative } from './format.js';

/** Names come from users, so they are set apart from the words around them. */
export type Phrase = (string | { name: string })[];

export interface Explanation {
  tone: 'good' | 'plain' | 'busy' | 'warning' | 'bad';
  why: Phrase;
  error?: string;
  advice?: Phrase;
  /** The service to resume. */
  paused?: string;
}

const name = (text: string): Phrase => [{ name: text }];

function say(literals: TemplateStringsArray, ...values: (string | Phrase)[]): Phrase {
  return literals.flatMap((literal, index) => [literal, values[index] ?? []].flat());
}

/** `services` is absent when it could not be read, which only makes the advice less exact. */
export function explain(transaction: TransactionView, services?: Services): Explanation {
  const { status, reason, nowMs, deadlineMs } = transaction;
  if (status === 'confirmed' && transaction.valueUnread) {
    return {
      tone: 'warning',
      why: ['Confirmed with a value that no confirm read, so the value had no effect.'],
      advice: say`Check what was taken, and make the confirms read ${name('tercet.branch.decision')}.`,
    };
  }
  if (status === 'confirmed') return { tone: 'good', why: [`Confirmed${byHand(transaction)}. Nothing is left to do.`] };
  if (status === 'cancelled') {
    const why = say`Cancelled${cause(transaction)}${byHand(transaction)}. Nothing is left to do.`;
    return { tone: 'plain', why, error: reason?.message };
  }

  if (transaction.saga?.refused) {
    return {
      tone: 'bad',
      why: say`Never started: ${name(transaction.service)} committed this start, and it was then refused.`,
      error: reason?.message,
      advice: ['Start it again under another key if it is still wanted. Then mark its branch as resolved.'],
    };
  }

  const obstacle = findObstacle(transaction, services);
  if (obstacle) {
    const others = transaction.branches.filter((branch) => branch.stuck).length - 1;
    const more = others > 0 ? ` ${others} more ${others === 1 ? 'branch is' : 'branches are'} stuck too.` : '';
    const why = say`${transaction.stuck ? 'Stuck' : 'Delayed'}: ${obstacle.why}${more}`;
    return { ...obstacle, tone: transaction.stuck ? 'bad' : 'warning', why };
  }

  const awaiting = transaction.saga?.steps.find((step) => step.state === 'awaitingSignal');
  if (awaiting) {
    const end = awaiting.dueMs === undefined ? '' : ` The wait ends ${relative(awaiting.dueMs, nowMs)}.`;
    return { tone: 'busy', why: say`Step ${name(awaiting.name)} is waiting for a signal.${end}` };
  }
  const wakeMs = transaction.saga?.steps.find((step) => step.state === 'sleeping')?.dueMs;
  if (wakeMs !== undefined)
    return { tone: 'busy', why: [`The workflow is asleep, and wakes ${relative(wakeMs, nowMs)}.`] };
  if (status === 'confirming' || status === 'cancelling') {
    const done = transaction.branches.filter((branch) => branch.state === 'done').length;
    const decision = status === 'confirming' ? ['Being confirmed'] : say`Being cancelled${cause(transaction)}`;
    return {
      tone: transaction.stuck ? 'warning' : 'busy',
      why: say`${decision}. Branches done: ${`${done} of ${transaction.branches.length}`}.`,
      advice: transaction.stuck ? ['It was flagged as stuck, and is being tried again.'] : undefined,
    };
  }
  if (transaction.saga) return { tone: 'busy', why: ['The saga is running, and no step is failing.'] };

  const owner = name(transaction.service);
  const end = deadlineMs !== undefined && nowMs < deadlineMs ? relative(deadlineMs, nowMs) : 'at any moment';
  return {
    tone: 'busy',
    why:
      status === 'prepared'
        ? say`On hold: its reservations are kept until ${owner} confirms or cancels it.`
        : say`Undecided: ${owner} has not finished its tries.`,
    advice: [`Left undecided, it is cancelled ${end}. To release its reservations sooner, cancel it.`],
  };
}

type Obstacle = Omit<Explanation, 'tone'>;

function findObstacle(transaction: TransactionView, services: Services | undefined): Obstacle | undefined {
  // A blocked branch is only a symptom of the one ahead of it.
  const branches = transaction.branches
    .filter(({ state }) => state === 'waiting' || state === 'running')
    .sort((a, b) => Number(!a.held) - Number(!b.held) || Number(b.stuck) - Number(a.stuck));
  const steps = transaction.saga?.steps ?? [];
  for (const branch of branches) {
    const step = steps.find(({ position }) => position === branch.position);
    if (step?.state === 'awaitingSignal' && step.stuck) {
      return {
        why: say`the signal ${name(step.name)} has not come, and it is too late to cancel.`,
        advice: ['Have its sender send it, or send it yourself.'],
      };
    }
    // A wait needs no instance, and a pause does not hold it back.
    if (step?.state === 'sleeping' || step?.state === 'awaitingSignal') continue;
    const obstacle = obstacleOf(branch, step ? stepWork(step) : branchWork(branch), transaction, services);
    if (obstacle) return obstacle;
  }
  const step = steps.find(({ stuck }) => stuck) ?? steps.find(({ state, failures }) => failures > 0 && isOpen(state));
  return step && failing(step, stepWork(step), transaction.nowMs);
}

export function isOpen(state: SagaStepView['state']): boolean {
  return state === 'running' || state === 'waiting' || state === 'compensating';
}

function branchWork({ phase, action, publishes }: BranchView): Phrase {
  return publishes === undefined
    ? say`the ${phase ?? 'work'} of ${name(action)}`
    : say`the publishing of ${name(publishes)}`;
}

function stepWork(step: SagaStepView): Phrase {
  if (step.role === 'function') return say`the function of ${name(step.name)}`;
  return say`${step.state === 'compensating' ? 'the compensation of ' : ''}step ${name(step.name)}`;
}

function obstacleOf(
  branch: BranchView,
  work: Phrase,
  { nowMs, value }: TransactionView,
  services?: Services,
): Obstacle | undefined {
  const service = name(branch.service);
  const view = services?.services.find((other) => other.service === branch.service);
  if (branch.held) {
    const findings = {
      notCommitted: say`It has not committed, and cannot. Make its change by hand and mark it as resolved, or release it.`,
      external: say`It may have had its effect outside the database. Ask the other system, and then mark it as resolved or release it.`,
      unknown: say`Whether it has committed is unknown until ${service} answers. Change nothing by hand before then.`,
    };
    const why = say`${work} in ${service} is held by ${name(branch.held.actor)}.`;
    return { why, error: branch.lastError, advice: findings[branch.held.finding] };
  }
  if (branch.paused) {
    const who = view?.paused ? name(view.paused.actor) : 'an operator';
    const reason = view?.paused?.reason === undefined ? '' : say` It was paused for: ${name(view.paused.reason)}.`;
    return {
      why: say`${work} is held back, because ${who} paused ${service}.`,
      advice: say`Resume ${service} once that is safe.${reason}`,
      paused: branch.service,
    };
  }
  const unclaimed = services?.waiting.some(
    (other) => other.service === branch.service && other.action === branch.action && other.database === branch.database,
  );
  if (unclaimed && branch.state === 'waiting') {
    if (!view?.instances.length) {
      return {
        why: say`${work} cannot run, because no instance of ${service} is connected.`,
        advice: say`Start ${service}, or restore its connection. The work then goes on by itself.`,
      };
    }
    if (!view.instances.some(({ database }) => database === branch.database)) {
      return {
        why: say`${work} cannot run, because ${service} is connected with another database than the one it used.`,
        advice: say`Start an instance of ${service} on the database whose identity is ${name(branch.database)}.`,
      };
    }
    if (branch.publishes !== undefined) {
      return {
        why: say`${work} cannot run, because no instance of ${service} on its database has started a bus.`,
        advice: say`Start an instance of ${service} that has a ${name('Bus')}. Every confirm or cancel is done.`,
      };
    }
    if (value && view.instances.some(({ actions }) => actions.includes(branch.action))) {
      return {
        why: say`${work} cannot run, because the instances of ${service} are too old to take the decision's value.`,
        advice: say`Start an instance of ${service} with a newer release of Tercet.`,
      };
    }
    return {
      why: say`${work} cannot run, because no instance of ${service} on its database offers that action.`,
      advice: say`Deploy a release that has the action, or that lists it in ${name('formerNames')}.`,
    };
  }
  if (branch.outcomeUnknown) {
    return {
      why: say`${work} in ${service} may have had its effect, and no retry has told.`,
      error: branch.lastError,
      advice: [
        'Fix the cause and retry, which uses the same idempotency key. Or ask the other system: if it happened, ',
        'mark the step as resolved, and if it did not, cancel the saga.',
      ],
    };
  }
  if (branch.failures > 0) return failing(branch, work, nowMs);
  if (branch.waitsForLimit) {
    return {
      why: say`${work} is waiting for a place within its limits in ${service}.`,
      advice: say`It starts by itself when there is room. To make more, raise its ${name('concurrency')} or ${name('rate')}.`,
    };
  }
  if (!branch.stuck || branch.state === 'running') return undefined;
  return {
    why: say`no instance of ${service} has taken ${work}.`,
    advice: say`Check under Services that ${service} is connected, on the same database, and offers that action.`,
  };
}

function failing(source: BranchView | SagaStepView, work: Phrase, nowMs: number): Obstacle {
  const { failures, dueMs, lastError } = source;
  const next = dueMs !== undefined && dueMs > nowMs ? ` It is retried by itself ${relative(dueMs, nowMs)}.` : '';
  return {
    why: say`${work} in ${name(source.service)} has failed ${failures === 1 ? 'once' : counted(failures, 'time')}.`,
    error: lastError,
    advice: say`Fix the cause in ${name(source.service)}, then retry.${next}`,
  };
}

function cause({ reason }: TransactionView): Phrase {
  if (!reason) return [];
  if (reason.kind === 'timeout') return [', because it was not decided in time'];
  if (reason.by) return say` by the ${reason.by.kind} ${name(reason.by.name)}`;
  if (reason.kind === 'operator') return [' by an operator'];
  const action = reason.action === undefined ? '' : say`${name(reason.action)} in `;
  return say`, because ${action}${name(reason.service)} failed`;
}

function byHand({ branches }: TransactionView): string {
  const count = branches.filter(({ resolved }) => resolved).length;
  return count === 0 ? '' : `, with ${count} ${count === 1 ? 'branch' : 'branches'} resolved by hand`;
}
