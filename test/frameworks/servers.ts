// The same service on each framework, and a client for it with no integration of its own.
import { once } from 'node:events';
import { Agent, createServer, request as httpRequest, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import * as grpc from '@grpc/grpc-js';
import express, { type ErrorRequestHandler, type RequestHandler } from 'express';
import express4 from 'express4';
import Fastify, { type FastifyInstance, type RouteHandlerMethod } from 'fastify';
import type { Tercet } from 'tercet';
import { joined } from 'tercet/express';
import { joinRoutes } from 'tercet/fastify';
import { joinInterceptor } from 'tercet/grpc';
import { onTestFinished } from 'vitest';
import { grpcClient, listenGrpc, METHODS, unary } from './grpc-service.js';

/** Returned by a handler, to answer with an error status and throw nothing. */
export const DECLINE = Symbol('decline');

export type Route = 'joined' | 'public';

export interface Answer {
  status: number;
  text: string;
}

/** Uses one connection for all its requests. */
export type Send = (route: Route, headers: Record<string, string>, signal?: AbortSignal) => Promise<Answer>;

export interface Framework {
  name: string;
  statuses: Record<'ok' | 'declined' | 'badHeader' | 'otherLog' | 'stopping' | 'poisoned', number>;
  serve(tercet: Tercet, handler: () => unknown): Promise<Send>;
}

const HTTP_STATUSES = { ok: 200, declined: 422, badHeader: 400, otherLog: 409, stopping: 503, poisoned: 500 };

export const EXPRESSES = [
  { name: 'Express 5', express },
  { name: 'Express 4', express: express4 },
];

export async function listening(server: Server): Promise<string> {
  onTestFinished(() => server.close().closeAllConnections());
  if (!server.listening) await once(server.listen(0, '127.0.0.1'), 'listening');
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

export async function listenFastify(app: FastifyInstance): Promise<string> {
  await app.listen({ host: '127.0.0.1', port: 0 });
  return listening(app.server);
}

function sendTo(url: string): Send {
  const agent = new Agent({ keepAlive: true, maxSockets: 1 });
  onTestFinished(() => agent.destroy());
  return (route, headers, signal) =>
    new Promise((resolve, reject) => {
      const options = { method: 'POST', agent, signal, headers: { ...headers, 'content-type': 'application/json' } };
      httpRequest(`${url}/${route}`, options, (response) => {
        text(response).then((text) => resolve({ status: response.statusCode!, text }), reject);
      })
        .on('error', reject)
        .end('{}');
    });
}

export const showError: ErrorRequestHandler = (error: Error, _request, response, _next) => {
  response.status(response.statusCode >= 400 ? response.statusCode : 500).send(error.message);
};

const onExpress = ({ name, express }: (typeof EXPRESSES)[number]): Framework => ({
  name,
  statuses: HTTP_STATUSES,
  async serve(tercet, handler) {
    const answer: RequestHandler = async (_, response) => {
      const result = await handler();
      if (result === DECLINE) response.sendStatus(422);
      else response.json(result ?? null);
    };
    const app = express().use(express.json());
    app.post('/joined', joined(tercet, answer)).post('/public', answer).use(showError);
    return sendTo(await listening(createServer(app)));
  },
});

const onFastify: Framework = {
  name: 'Fastify',
  statuses: HTTP_STATUSES,
  async serve(tercet, handler) {
    const answer: RouteHandlerMethod = async (_, reply) => {
      const result = await handler();
      return result === DECLINE ? reply.code(422).send() : JSON.stringify(result ?? null);
    };
    const app = Fastify();
    joinRoutes(tercet, app);
    app.post('/joined', { config: { tercet: true } }, answer).post('/public', answer);
    return sendTo(await listenFastify(app));
  },
};

const onGrpc: Framework = {
  name: 'gRPC',
  statuses: {
    ok: grpc.status.OK,
    declined: grpc.status.NOT_FOUND,
    badHeader: grpc.status.INVALID_ARGUMENT,
    otherLog: grpc.status.FAILED_PRECONDITION,
    stopping: grpc.status.UNAVAILABLE,
    poisoned: grpc.status.ABORTED,
  },
  async serve(tercet, handler) {
    const answer = unary(async () => {
      const result = await handler();
      if (result === DECLINE) throw Object.assign(new Error('declined'), { code: grpc.status.NOT_FOUND });
      return result;
    });
    const interceptor = joinInterceptor(tercet, { methods: [METHODS.joined.path] });
    const client = grpcClient(await listenGrpc({ joined: answer, public: answer }, [interceptor]));
    return (route, headers, signal) =>
      new Promise((resolve) => {
        const call = client[route]({}, grpc.Metadata.fromHttp2Headers(headers), (error, result) =>
          resolve({ status: error?.code ?? grpc.status.OK, text: error?.details ?? JSON.stringify(result) }),
        );
        signal?.addEventListener('abort', () => call.cancel());
      });
  },
};

export const FRAMEWORKS: Framework[] = [...EXPRESSES.map(onExpress), onFastify, onGrpc];
