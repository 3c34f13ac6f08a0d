import type { DeadLetterCount, Overview, ServiceView, WaitingWork } from '../../admin-api/contract.js';
import type { ConnectedInstances, Pause, SearchStore } from '../store/operator/port.js';
import type { ServiceWork } from './causes.js';
import { capped, type QueueGauge } from './waiting.js';

/** The state of the whole log, and so the same on every coordinator. A count stops at `COUNT_MAX`. */
export interface Gauges {
  readonly backlog: Readonly<Record<'trying' | 'prepared' | 'confirming' | 'cancelling', number>>;
  readonly stuck: number;
  /** 0 if nothing is unfinished. */
  readonly oldestUnfinishedAgeMs: number;
  readonly messages: Readonly<Record<'prepared' | 'sending' | 'dead', number>>;
  /** Transactions with work that is due, and that no connected instance offers to take. */
  readonly waiting: number;
  readonly pausedServices: number;
  readonly queues: readonly QueueGauge[];
  readonly letters: readonly DeadLetterCount[];
}

/** One statement after another, so that it takes one connection. */
export async function surveyLog(searches: SearchStore): Promise<Overview['cluster']> {
  const tallies = {
    trying: await searches.tally('trying'),
    prepared: await searches.tally('prepared'),
    confirming: await searches.tally('confirming'),
    cancelling: await searches.tally('cancelling'),
  };
  const all = Object.values(tallies);
  const [transactionId] = all.flatMap(({ oldestId }) => oldestId ?? []).sort();
  const oldest = transactionId === undefined ? undefined : await searches.search({ transactionId, limit: 1 });
  return {
    backlog: {
      trying: capped(tallies.trying.count),
      prepared: capped(tallies.prepared.count),
      confirming: capped(tallies.confirming.count),
      cancelling: capped(tallies.cancelling.count),
    },
    stuck: {
      count: all.reduce((sum, { stuck }) => sum + stuck, 0),
      capped: all.some(({ count }) => capped(count).capped),
    },
    oldestUnfinished: oldest?.transactions[0],
    messages: {
      prepared: capped(await searches.countMessages('prepared')),
      sending: capped(await searches.countMessages('sending')),
      dead: capped(await searches.countMessages('dead')),
    },
  };
}

export function gaugesOf(
  { backlog, stuck, oldestUnfinished, messages }: Overview['cluster'],
  waiting: readonly WaitingWork[],
  rest: Pick<Gauges, 'pausedServices' | 'queues' | 'letters'>,
  nowMs: number,
): Gauges {
  return {
    backlog: countsOf(backlog),
    stuck: stuck.count,
    oldestUnfinishedAgeMs: Math.max(nowMs - (oldestUnfinished?.createdMs ?? nowMs), 0),
    messages: countsOf(messages),
    waiting: waiting.reduce((sum, { transactions }) => sum + transactions.count, 0),
    ...rest,
  };
}

function countsOf<Name extends string>(counts: Record<Name, { count: number }>): Record<Name, number> {
  const entries = Object.entries<{ count: number }>(counts).map(([name, { count }]) => [name, count]);
  return Object.fromEntries(entries) as Record<Name, number>;
}

export function servicesOf(
  announcements: readonly ConnectedInstances[],
  pauses: ReadonlyMap<string, Pause>,
  work: ReadonlyMap<string, ServiceWork>,
): ServiceView[] {
  const names = announcements.map(({ service }) => service);
  const views = new Map(
    [...new Set([...names, ...work.keys(), ...pauses.keys()])]
      .sort()
      .map((service): [string, ServiceView] => [
        service,
        { service, instances: [], paused: pauses.get(service), ...work.get(service) },
      ]),
  );
  for (const { service, coordinatorId, database, actions, steps, instances } of announcements) {
    const offer = { coordinatorId, database, actions: [...actions, ...steps] };
    views.get(service)?.instances.push(...instances.map((instance) => ({ ...instance, ...offer })));
  }
  return [...views.values()];
}
