import { createServer, type IncomingMessage } from 'node:http';
import type { Logger } from '../../core/environment.js';
import type { Address } from '../../protocol/address.js';
import { listen, type Listener } from '../listener.js';

/** Serves the probes of an orchestrator: `/healthz` while the process lives, `/readyz` while it can take work. */
export async function serveAdmin(address: Address, isReady: () => boolean, logger: Logger): Promise<Listener> {
  function answer({ method, url = '' }: IncomingMessage): [status: number, text: string] {
    const [path] = url.split('?');
    if (path !== '/healthz' && path !== '/readyz') return [404, 'not found: try /healthz or /readyz'];
    if (method !== 'GET' && method !== 'HEAD') return [405, 'use GET'];
    return path === '/healthz' || isReady() ? [200, 'ok'] : [503, 'not ready'];
  }

  const server = createServer((request, response) => {
    const [status, text] = answer(request);
    response.writeHead(status, { 'content-type': 'text/plain', 'cache-control': 'no-store', allow: 'GET, HEAD' });
    response.end(`${text}\n`);
  });

  return {
    address: await listen(server, address, logger),
    close: () =>
      new Promise((resolve) => {
        server.close(() => resolve());
        server.closeAllConnections();
      }),
  };
}
