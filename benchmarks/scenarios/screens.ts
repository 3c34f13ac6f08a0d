// What each screen of the console asks of the admin API, in the log of ../lived-in-log.ts.
import type { TransactionPage } from '../../packages/admin-api/contract.js';
import { DAY_MS } from '../copies.js';
import { QUEUE } from '../lived-in-log.js';

export type Screens = Readonly<Record<string, readonly string[]>>;

export const OVERVIEW = ['/overview', '/services', '/causes', '/transactions?stuck=true&limit=5'];

/** It reads nothing that a coordinator keeps, so that the first Overview is timed as it is after a start. */
export async function screensOf(read: (path: string) => Promise<string>): Promise<Screens> {
  const noonMs = Date.now() - DAY_MS / 2;
  const { transactions } = JSON.parse(await read('/transactions?stuck=true')) as TransactionPage;
  const { transactionId, key = '', waits: [wait] = [] } = transactions.at(-1) ?? {};
  if (!wait) throw new Error('The search for stuck transactions found none.');
  const list = (filter: string): string[] => [`/transactions?total=true&${filter}`];
  const search = (text: string): string[] => [
    `/transactions?text=${text}`,
    `/messages?businessKey=${text}`,
    `/dead-letters?key=${text}`,
  ];
  return {
    overview: OVERVIEW,
    diagnosis: ['/diagnosis'],
    services: ['/services'],
    'one transaction': [`/transactions/${transactionId}`, '/services'],
    newest: list('limit=50'),
    'search: a whole key': search(key),
    'newest 1,000': list('limit=1000'),
    'by id': list(`transactionId=${transactionId}`),
    'by key': list(`key=${key}`),
    'by a key that none has': list('key=none'),
    stuck: list('stuck=true'),
    'waiting on a service': [...list(`waitingOn=${wait.service}`), '/causes'],
    prepared: list('status=prepared'),
    confirmed: list('status=confirmed'),
    'a status that none has': list('status=cancelled'),
    'an hour, half a day ago': list(`fromMs=${noonMs - DAY_MS / 24}&toMs=${noonMs}`),
    'a service that none has': list('service=none'),
    'confirmed, old, of a kind that none has': list(`status=confirmed&kind=saga&toMs=${noonMs}`),
    'search: text that none has': search('nowhere'),
    messages: ['/messages'],
    'dead messages': [`/messages?state=dead&queue=${QUEUE}`],
    'dead letters': ['/dead-letters'],
    'messages by key': ['/messages?businessKey=order-0'],
    'a queue that none has': ['/messages?queue=none'],
    'one message': ['/messages/get?messageId=message-0'],
    audit: ['/audit'],
    'audit by key': [`/audit?target=${key}`],
  };
}
