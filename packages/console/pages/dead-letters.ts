import type { DeadLetter, DeadLetterAction, DeadLetterCount, DeadLetterPage } from '../../admin-api/contract.js';
import { call } from '../api.js';
import { number } from '../format.js';
import { linkTo, messageLink, type Query } from '../links.js';
import { actionButton } from '../ui/action.js';
import { type Child, h } from '../ui/dom.js';
import { type Filter, filterForm, pager } from '../ui/search.js';
import type { Page } from '../ui/view.js';
import { ago, badges, card, code, empty, link, muted, table } from '../ui/widgets.js';

const FILTERS: Filter[] = [
  { name: 'key', label: 'Key or business key' },
  { name: 'service', label: 'Service' },
  { name: 'topic', label: 'Topic or queue' },
];

const PLACES = { inbox: 'in its inbox', outbox: 'in its outbox', log: 'in the message service' };

export function deadLettersPage(query: Query): Page {
  const { key, service, topic, messageId, cause, cursor } = query;
  return {
    title: 'Dead letters',
    live: true,
    controls: filterForm('dead-letters', query, FILTERS),
    async load() {
      const page = await call('listDeadLetters', { key, service, topic, messageId, cause, cursor });
      const notes = page.notes.map((note) => h('p', { class: 'banner warning' }, note));
      if (page.counts.length === 0) {
        const title = Object.keys(query).length === 0 ? 'No dead letters' : 'No dead letters match';
        return [notes, empty(title, 'A message that is given up on is kept until you resend or discard it.')];
      }
      return [
        notes,
        card('By queue', countTable(page.counts, cause === undefined ? { key, messageId } : undefined)),
        card('Messages', letterTable(page)),
        pager('dead-letters', query, page.nextCursor),
      ];
    },
  };
}

/** An order cannot name a cause, so one cause's page offers none for a whole queue. */
function countTable(counts: readonly DeadLetterCount[], narrowed: DeadLetterAction | undefined): Child {
  return table(counts, ({ service, topic, place, state }) => [service, topic, place, state].join(' '), {
    Queue: ({ service, topic }) => link(linkTo('dead-letters', { service, topic }), topic || muted('unreadable')),
    Service: (row) => [row.service, h('small', {}, muted(PLACES[row.place]))],
    State: (row) => badges(row.state),
    Count: (row) => number(row.count),
    Actions: ({ service, topic, state }) =>
      state === 'dead' &&
      topic !== '' &&
      (narrowed
        ? buttons({ ...narrowed, service, topic }, `${topic} in ${service}`, ' all')
        : link(linkTo('dead-letters', { service, topic }), 'Act on its whole queue')),
  });
}

export function letterTable({ letters, nowMs }: DeadLetterPage): HTMLElement {
  return table(letters, ({ service, place, ref, messageId }) => [service, place, ref, messageId].join(' '), {
    Message: (row) => [
      row.place === 'log' ? link(messageLink(row.messageId ?? ''), nameOf(row)) : nameOf(row),
      h('small', {}, muted(code(row.topic), ' in ', code(row.service))),
    ],
    State: (row) => [badges(row.state), row.ordered && h('small', {}, muted(`${row.ordered} ordered`))],
    Error: (row) => h('span', { class: 'clamp', title: row.error }, row.error),
    Since: (row) => ago(row.sinceMs, nowMs),
    'Behind it': (row) => (row.behind > 0 ? number(row.behind) : muted('–')),
    Actions: ({ service, ref, messageId, ...row }) =>
      row.place !== 'outbox' &&
      !row.ordered &&
      buttons({ service, ref, messageId }, `${nameOf({ ...row, ref, messageId })} in ${service}`),
  });
}

function nameOf({ key, businessKey, messageId, ref }: Partial<DeadLetter>): string {
  return key ?? businessKey ?? messageId ?? `ref ${ref}`;
}

function buttons(filter: DeadLetterAction, subject: string, all = ''): Child {
  const button = (route: 'resendDeadLetters' | 'discardDeadLetters', label: string, consequence: string): Child =>
    actionButton({
      label: label + all,
      subject,
      style: route === 'discardDeadLetters' ? 'danger' : undefined,
      consequence,
      count: async () => `Messages that match: ${number((await call(route, { ...filter, dryRun: true })).count)}.`,
      run: (reason) => call(route, { ...filter, reason }),
    });
  return h(
    'div',
    { class: 'actions' },
    button(
      'resendDeadLetters',
      'Resend',
      "Each is run again, in its place in its key's order. A service that is away does so when it is back.",
    ),
    button(
      'discardDeadLetters',
      'Discard',
      'Each is dropped without being handled, and the later messages of its key go on. This is final.',
    ),
  );
}
