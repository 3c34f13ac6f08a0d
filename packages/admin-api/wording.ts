// The words that the commands, the console and the audit log share. It loads no schema.
import type { Cause } from './causes.js';
import type { SubscriberState } from './stored-messages.js';
import type { TransactionPage, Wait } from './transactions.js';

const OBSTACLES: Record<Cause['kind'], string | undefined> = {
  failing: undefined,
  absent: 'no instance that can take it is connected',
  paused: 'the service is paused',
  held: 'held by an operator',
  limit: 'waiting for a place within its limits',
  slow: 'long in its queue or its handler',
  signal: 'the signal has not come',
  dead: 'dead',
  unsent: 'not sent',
};

export function whyOf({ kind, error }: Pick<Cause, 'kind' | 'error'>): string {
  const obstacle = OBSTACLES[kind];
  if (obstacle === undefined) return error ?? kind;
  return error === undefined ? obstacle : `${obstacle} (${error})`;
}

const WAITS: Record<Wait['waitsFor'], string> = {
  signal: 'waits for its signal',
  sleep: 'sleeps',
  handler: 'is running',
  retry: 'waits for a retry',
  limit: 'waits for a place within its limits',
  instance: 'waits for an instance',
  operator: 'waits for an operator',
};

export function waitText({ service, action, waitsFor }: Wait): string {
  const subject = waitsFor === 'signal' ? action : waitsFor === 'sleep' ? 'It' : `${action} in ${service}`;
  return `${subject} ${WAITS[waitsFor] ?? waitsFor}`;
}

export const SUBSCRIBER_STATES: Record<SubscriberState['state'], string> = {
  queued: 'It is in its queue, and has not been taken.',
  sent: 'It was sent, and is not known to be handled.',
  failing: 'It is failing in its inbox, and will be tried again.',
  dead: 'It is dead in its inbox.',
  handled: 'It is handled.',
  withdrawn: 'Its copies were withdrawn from its queue.',
};

export type Looked = NonNullable<TransactionPage['looked']>;

/** What a search for text has read after one more request. */
export function lookedFurther(before: Looked | undefined, more: Looked): Looked {
  return { ...more, count: (before?.count ?? 0) + more.count, backToMs: more.backToMs ?? before?.backToMs };
}

export function lookedText(
  { count, unfinished, backToMs }: Looked,
  isAtEnd: boolean,
  timeText: (ms: number) => string,
): string {
  const finished = backToMs === undefined ? 'no finished one' : `the finished ones back to ${timeText(backToMs)}`;
  const reach = isAtEnd
    ? 'the end of the log'
    : unfinished
      ? `all that are unfinished, and ${finished}`
      : 'some of those that are unfinished';
  return `Looked at ${count.toLocaleString('en-US')}, ${isAtEnd ? 'to' : 'which covers'} ${reach}.`;
}

/** What an input says besides whom it acts on. */
const NOT_FILTERS = ['reason', 'cursor', 'dryRun'];

/** Empty if it has no filter. */
export function filterText(input: object): string {
  return Object.entries(input)
    .filter(([name, value]) => !NOT_FILTERS.includes(name) && value !== undefined && value !== false)
    .map(([name, value]) => `${name}=${value}`)
    .join(' ');
}
