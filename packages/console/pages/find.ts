// Where the search box leads: the text may be part of a transaction, or a message's id or key.
import type { MessagePage, TransactionPage } from '../../admin-api/contract.js';
import { call, hasCode, messageOf } from '../api.js';
import { timestamp } from '../format.js';
import { linkTo, messageLink, type Query, transactionLink } from '../links.js';
import { h } from '../ui/dom.js';
import { card, code, empty, link, muted } from '../ui/widgets.js';
import type { Page } from '../ui/view.js';
import { type Looked, lookedFurther, lookedText } from '../wording.js';
import { letterTable } from './dead-letters.js';
import { messageTable } from './messages.js';
import { transactionTable } from './transactions.js';

/** Each reads for a quarter of a second. */
const REQUESTS_MAX = 8;

export function findPage({ q = '', cursor }: Query): Page {
  return {
    title: 'Search',
    async load(signal) {
      const text = q.trim();
      if (text === '') return empty('Nothing to look for', 'Type an id or a key, or a part of one, in the search box.');
      const [found, messages] = await Promise.all([
        findTransactions(text, cursor, signal),
        cursor === undefined ? findAnyMessage(text).catch(messageOf) : undefined,
      ]);
      const { transactions, looked, nextCursor } = found;
      const { stored, dead } = typeof messages === 'object' ? messages : {};
      const [storedRows, deadRows] = [
        stored?.messages ?? [],
        dead?.letters.filter(({ place }) => place !== 'log') ?? [],
      ];

      // Only a whole key or id is surely the one that was meant.
      const links = [
        ...transactions.flatMap(({ key, transactionId }) =>
          key === text || transactionId === text.toLowerCase() ? transactionLink(transactionId) : [],
        ),
        ...storedRows.map((row) => messageLink(row.messageId)),
      ];
      const isSole = links.length === 1 && deadRows.length === 0 && stored && stored.nextCursor === undefined;
      if (isSole && !signal.aborted) location.replace(links[0] as string);

      const further = nextCursor !== undefined && link(linkTo('find', { q: text, cursor: nextCursor }), 'Look further');
      const older = stored?.nextCursor !== undefined && link(linkTo('messages', { businessKey: text }), 'See all');
      return [
        // Trouble with messages must not hide a transaction.
        typeof messages === 'string' &&
          h('p', { class: 'banner warning' }, `Messages could not be searched. ${messages}`),
        transactions.length > 0 && card('Transactions', transactionTable(found)),
        storedRows.length > 0 && stored && card('Messages', messageTable(stored), older),
        deadRows.length > 0 && dead && card('Dead letters', letterTable({ ...dead, letters: deadRows })),
        transactions.length + storedRows.length + deadRows.length === 0 &&
          empty('Nothing found', [
            'No transaction that was looked at has ',
            code(text),
            " in its key, id or arguments, and it is no message's id or key. Finished work is purged after a while.",
          ]),
        looked && h('p', {}, muted(lookedText(looked, nextCursor === undefined, timestamp)), ' ', further),
      ];
    },
  };
}

/** It goes on for a little while it has found nothing. */
async function findTransactions(
  text: string,
  cursor: string | undefined,
  signal: AbortSignal,
): Promise<TransactionPage> {
  let looked: Looked | undefined;
  for (let requests = 1; ; requests++) {
    const page = await call('searchTransactions', { text, cursor });
    looked = page.looked && lookedFurther(looked, page.looked);
    cursor = page.nextCursor;
    const isEnough = page.transactions.length > 0 || requests === REQUESTS_MAX || signal.aborted;
    if (isEnough || cursor === undefined) return { ...page, looked };
  }
}

async function findAnyMessage(text: string) {
  const [stored, dead] = await Promise.all([findMessages(text), call('listDeadLetters', { key: text })]);
  return { stored, dead };
}

async function findMessages(text: string): Promise<MessagePage> {
  const [byKey, byId] = await Promise.all([
    call('searchMessages', { businessKey: text }),
    call('getMessage', { messageId: text }).catch((error: unknown) => {
      if (hasCode(error, 'NOT_FOUND', 'INVALID_ARGUMENT')) return undefined;
      throw error;
    }),
  ]);
  return byId && byId.businessKey !== text ? { ...byKey, messages: [byId, ...byKey.messages] } : byKey;
}
