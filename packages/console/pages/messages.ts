import type { ActionResult, MESSAGE_STATES, MessagePage, MessageSearch } from '../../admin-api/contract.js';
import { call, messageOf } from '../api.js';
import { counted, number } from '../format.js';
import { linkTo, messageLink, type Query } from '../links.js';
import { actionButton, type Progress } from '../ui/action.js';
import { type Child, h } from '../ui/dom.js';
import { ago, badges, code, empty, link, muted, table } from '../ui/widgets.js';
import { type Filter, filterForm, noResults, pager, PERIOD, periodAndPage } from '../ui/search.js';
import type { Page } from '../ui/view.js';

const STATES: typeof MESSAGE_STATES = ['prepared', 'sending', 'acknowledged', 'dead', 'discarded'];

const FILTERS: Filter[] = [
  { name: 'businessKey', label: 'Business key' },
  { name: 'businessType', label: 'Business type' },
  { name: 'queue', label: 'Queue' },
  { name: 'service', label: 'Producer' },
  { name: 'state', label: 'State', choices: STATES },
  ...PERIOD,
];

export function messagesPage(query: Query): Page {
  const { state, queue, service, businessType, businessKey } = query as Partial<MessageSearch>;
  const dead = state === 'dead';
  return {
    title: 'Messages',
    live: true,
    controls: filterForm('messages', query, FILTERS),
    async load() {
      const filters = { state, queue, service, businessType, businessKey };
      const page = await call('searchMessages', { ...filters, ...periodAndPage(query) });
      const pages = pager('messages', query, page.nextCursor);
      if (page.messages.length > 0) {
        const queues = dead ? [...new Set(page.messages.map((row) => row.queue))].sort() : [];
        return [
          h('div', { class: 'actions', 'data-key': 'resend' }, queues.map(resendAllButton)),
          h('div', { class: 'card' }, messageTable(page)),
          pages,
        ];
      }
      if (dead && !pages && Object.keys(query).length === 1) {
        const hint = ["Those in subscribers' inboxes are under ", link(linkTo('dead-letters'), 'Dead letters'), '.'];
        return empty('No dead letters in the message service', hint);
      }
      return [noResults('messages', query, page.nextCursor, 'They appear here as soon as a service sends one.'), pages];
    },
  };
}

export function messageTable({ messages, nowMs }: MessagePage): HTMLElement {
  return table(messages, (row) => row.messageId, {
    Message: ({ messageId, businessKey }) => [
      link(messageLink(messageId), businessKey ?? code(messageId)),
      businessKey !== undefined && h('small', {}, muted(code(messageId))),
    ],
    State: (row) => badges(row.state),
    Queue: (row) => row.queue,
    Producer: (row) => row.service,
    Sends: (row) => number(row.sendCount),
    'Last error': (row) => h('span', { class: 'clamp' }, row.lastError ?? muted('–')),
    Created: (row) => ago(row.createdMs, nowMs),
  });
}

function resendAllButton(queue: string): Child {
  return actionButton(
    {
      label: 'Resend all',
      subject: queue,
      consequence: 'Every dead letter of this queue is sent again, also those that your filters leave out.',
      run: (reason, progress) => resendAll(queue, reason, progress),
    },
    ['Resend all: ', code(queue)],
  );
}

async function resendAll(queue: string, reason: string | undefined, progress: Progress): Promise<ActionResult> {
  let resent = 0;
  let cursor: string | undefined;
  do {
    progress.report(`Resent ${counted(resent, 'message')} so far…`);
    const batch = await call('resendDeadMessages', { queue, reason, cursor }).catch((error: unknown) => {
      throw new Error(`Stopped after ${counted(resent, 'message')}. ${messageOf(error)}`);
    });
    resent += batch.resent;
    cursor = batch.nextCursor;
  } while (cursor !== undefined && !progress.signal.aborted);
  const rest = cursor === undefined ? '' : ' You stopped it there, so any others are still dead.';
  return { changed: resent > 0, message: `Resent ${counted(resent, 'message')}.${rest}` };
}
