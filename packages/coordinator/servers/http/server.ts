import { createServer, type IncomingMessage, type RequestListener, type Server } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import type { Socket } from 'node:net';
import type { Logger } from '../../../kit/environment.js';
import { messageOf } from '../../../kit/errors.js';
import { systemEnvironment } from '../../../kit/system.js';
import type { Address } from '../../../protocol/address.js';
import { listen, type Listener } from '../listener.js';
import { keepCertified } from '../security/certificates.js';
import type { Security } from '../security/index.js';
import { checkClientCertificate } from './guards.js';
import { errorReply, Refusal, refusalOf, type HttpReply, requireMethod, send, textReply } from './replies.js';
import { createSite, type SiteOptions } from './site.js';

/** A browser opens up to six. The rest of the process's descriptors are left to services. */
const CONNECTIONS_MAX = 512;

/** Ends a connection whose client has stopped reading. */
const IDLE_TIMEOUT_MS = 60_000;

/** For a handshake, and for a whole request, which fits a few packets. */
const RECEIVE_TIMEOUT_MS = 10_000;

export interface AdminOptions extends Omit<SiteOptions, 'tokens'> {
  /** With certificates, it serves HTTPS. */
  readonly security?: Pick<Security, 'tokens' | 'certificates'>;
  readonly receiveTimeoutMs?: number;
}

/**
 * Serves the probes of an orchestrator, `/healthz` while the process lives and `/readyz` while it can take work, and
 * whatever `options` adds.
 */
export async function serveAdmin(
  address: Address,
  isReady: () => boolean,
  logger: Logger,
  options: AdminOptions = {},
): Promise<Listener> {
  const { tokens, certificates } = options.security ?? {};
  const site = await createSite(address.host, { ...options, tokens }, systemEnvironment(logger));

  async function answer(request: IncomingMessage): Promise<HttpReply> {
    const [, path = '', query = ''] = /^([^?]*)\??(.*)$/s.exec(request.url ?? '') ?? [];
    try {
      if (path !== '/healthz' && path !== '/readyz') {
        if (certificates?.value.ca !== undefined) checkClientCertificate(request);
        return await site(request, path, query);
      }
      // These pass no guard: a load balancer has no token, and sends any Host that it likes.
      requireMethod(request, 'GET');
      return path === '/healthz' || isReady() ? textReply(200, 'ok') : textReply(503, 'not ready');
    } catch (error) {
      const refusal = refusalOf(error);
      if (!refusal) logger.error({ path, error: messageOf(error) }, 'an admin request failed');
      return errorReply(
        refusal ?? new Refusal(500, 'INTERNAL', "The request failed. The coordinator's output says why."),
      );
    }
  }

  const server = newServer(options, (request, response) => {
    answer(request)
      .then((reply) => send(response, reply))
      .catch((error: unknown) => {
        logger.error({ error: messageOf(error) }, 'could not send an admin answer');
        response.destroy();
      });
  });
  server.maxConnections = CONNECTIONS_MAX;
  server.timeout = IDLE_TIMEOUT_MS;

  // closeAllConnections would miss those that are still in their TLS handshake.
  const sockets = new Set<Socket>();
  server.on('connection', (socket) => sockets.add(socket.once('close', () => sockets.delete(socket))));

  return {
    address: await listen(server, address, logger),
    close: () =>
      new Promise((resolve) => {
        server.close(() => resolve());
        for (const socket of sockets) socket.destroy();
      }),
  };
}

function newServer(options: AdminOptions, listener: RequestListener): Server {
  const { security, receiveTimeoutMs = RECEIVE_TIMEOUT_MS } = options;
  const timeouts = {
    headersTimeout: receiveTimeoutMs,
    requestTimeout: receiveTimeoutMs,
    connectionsCheckingInterval: Math.ceil(receiveTimeoutMs / 2),
  };
  if (!security?.certificates) return createServer(timeouts, listener);
  const { value } = security.certificates;
  // A probe has no certificate, so the handshake asks for one and each other request insists.
  const client = { requestCert: value.ca !== undefined, rejectUnauthorized: false };
  const server = createTlsServer({ ...timeouts, ...value, ...client, handshakeTimeout: receiveTimeoutMs }, listener);
  return keepCertified(server, security.certificates);
}
