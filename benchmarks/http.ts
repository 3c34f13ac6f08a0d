// The one HTTP client and server of every contender and of the load generator.
import { once } from 'node:events';
import { Agent, createServer, type IncomingMessage, request, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { LOOPBACK } from '../test/support/ports.js';

export const OK = 200;
export const REFUSED = 409;

export interface Address {
  readonly host: string;
  readonly port: number;
}

export interface Answer {
  readonly status: number;
  readonly text: string;
}

/** Resolves to the answer's body. A rejection is answered with 500, and `Refusal` with 409. */
export type Route = (body: never, request: IncomingMessage, response: ServerResponse) => Promise<string | void>;

/** The business said no. Any other error fails the benchmark. */
export class Refusal extends Error {}

const agent = new Agent({ keepAlive: true, maxFreeSockets: Infinity });

/** Resolves as soon as the status has arrived. */
export function startPost(to: Address, path: string, body: unknown, headers = {}): Promise<IncomingMessage> {
  return new Promise((resolve, reject) => {
    request({ agent, host: to.host, port: to.port, path, headers, method: 'POST' }, resolve)
      .on('error', reject)
      .end(JSON.stringify(body));
  });
}

/** Resolves to the body, and rejects unless the status is 200. */
export async function post(to: Address, path: string, body: unknown = null, headers = {}): Promise<string> {
  const { status, text } = await exchange(to, path, body, headers);
  if (status === OK) return text;
  throw new (status === REFUSED ? Refusal : Error)(`${path} answered ${status}: ${text}`);
}

export async function exchange(to: Address, path: string, body: unknown, headers = {}): Promise<Answer> {
  const response = await startPost(to, path, body, headers);
  return { status: response.statusCode ?? 0, text: await readText(response) };
}

export function readText(message: IncomingMessage): Promise<string> {
  return new Promise((resolve, reject) => {
    let text = '';
    message
      .on('data', (chunk: Buffer) => (text += chunk.toString()))
      .on('end', () => resolve(text))
      .on('error', reject);
  });
}

/** Routes may be added later. */
export async function listen(routes: Record<string, Route>): Promise<Address> {
  const server = createServer((request, response) => void answer(routes, request, response));
  // Closing an idle connection could race with a request on it.
  server.keepAliveTimeout = 0;
  await once(server.listen({ host: LOOPBACK, port: 0, backlog: 4096 }), 'listening');
  return { host: LOOPBACK, port: (server.address() as AddressInfo).port };
}

async function answer(routes: Record<string, Route>, request: IncomingMessage, response: ServerResponse) {
  try {
    const route = routes[request.url?.split('?', 1)[0] ?? ''];
    if (!route) throw new Error(`There is no route ${request.url}`);
    response.end(await route(JSON.parse(await readText(request)) as never, request, response));
  } catch (error) {
    if (response.headersSent) return void response.destroy();
    response.statusCode = error instanceof Refusal ? REFUSED : 500;
    response.end(String(error));
  }
}
