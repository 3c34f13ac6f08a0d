import { type IncomingMessage, type OutgoingHttpHeaders, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';
import { type InputOf, type RouteName, ROUTES } from '../../packages/admin-api/contract.js';
import { IDS, startAdmin, type TestAdminOptions } from './index.js';

/** A request that succeeds, for each route. */
export const GOOD_INPUT: { [Name in RouteName]: InputOf<Name> } = {
  whoAmI: {},
  overview: {},
  diagnose: {},
  listCauses: {},
  searchTransactions: { key: 'order-2', stuck: true, limit: 5 },
  getTransaction: { transactionId: IDS.saga },
  retryTransaction: { transactionId: IDS.stuck },
  cancelTransaction: { transactionId: IDS.trying, reason: 'abandoned' },
  extendHold: { transactionId: IDS.trying, holdMs: 60_000 },
  resolveBranch: { transactionId: IDS.stuck, position: '2.1', reason: 'credited by hand' },
  holdBranch: { transactionId: IDS.stuck, position: '2.1' },
  releaseBranch: { transactionId: IDS.stuck, position: '2.1' },
  redoBranch: { transactionId: IDS.stuck, position: '1' },
  signalSaga: { transactionId: IDS.saga, step: 'paid', value: '{"cents":5}' },
  retryTransactions: { waitingOn: 'bank-b' },
  cancelTransactions: { service: 'bank-a' },
  listServices: {},
  pauseService: { service: 'bank-b' },
  resumeService: { service: 'bank-b' },
  listSchedules: {},
  pauseSchedule: { service: 'bank-a', schedule: 'settlement' },
  resumeSchedule: { service: 'bank-a', schedule: 'settlement' },
  triggerSchedule: { service: 'bank-a', schedule: 'settlement' },
  deleteSchedule: { service: 'bank-a', schedule: 'settlement' },
  searchMessages: { state: 'dead' },
  getMessage: { messageId: 'message-2' },
  resendMessage: { messageId: 'message-2' },
  markMessageDead: { messageId: 'message-5' },
  discardMessage: { messageId: 'message-6' },
  deleteMessage: { messageId: 'message-1' },
  resendDeadMessages: { queue: 'accounting', limit: 1 },
  listDeadLetters: { service: 'stock' },
  resendDeadLetters: { topic: 'accounting' },
  discardDeadLetters: { key: 'payment-4' },
  searchAudit: { actor: 'on-call', limit: 1 },
};

export interface Sent {
  method?: string;
  headers?: OutgoingHttpHeaders;
  body?: string | Buffer;
}

export function bearer(token: string | undefined): OutgoingHttpHeaders {
  return token === undefined ? {} : { authorization: `Bearer ${token}` };
}

/** A server for this test, with a client that, unlike fetch, sends any path and header as given. */
export async function adminForTest(options?: TestAdminOptions) {
  const admin = await startAdmin(options);
  onTestFinished(admin.close);

  async function send(path: string, { method = 'GET', headers, body }: Sent = {}) {
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      request(admin.url, { path, method, headers, agent: false }, resolve).on('error', reject).end(body);
    });
    const received = await text(response);
    const isJson = response.headers['content-type'] === 'application/json' && method !== 'HEAD';
    // eslint-disable-next-line @typescript-eslint/no-explicit-any, @typescript-eslint/no-unsafe-assignment
    const json: any = isJson ? JSON.parse(received) : undefined;
    // eslint-disable-next-line @typescript-eslint/no-unsafe-assignment
    return { status: response.statusCode, headers: response.headers, text: received, json };
  }

  function call(name: RouteName, input: object = GOOD_INPUT[name], headers: OutgoingHttpHeaders = {}) {
    const { method, path: template } = ROUTES[name];
    const { transactionId, ...others } = input as Record<string, string>;
    const path = template.replace('{transactionId}', transactionId ?? '');
    const fields = path === template ? (input as Record<string, string>) : others;
    if (method === 'GET') return send(`${path}?${new URLSearchParams(fields).toString()}`, { headers });
    const body = JSON.stringify(fields);
    return send(path, { method, headers: { 'content-type': 'application/json', ...headers }, body });
  }

  return { ...admin, send, call };
}
