import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Tercet } from 'tercet';
import { onTestFinished } from 'vitest';

/** Serves `handler` inside a join, on loopback, until the test ends. An error is a 422. Gives the URL. */
export async function serve(tercet: Tercet, handler: (request: IncomingMessage) => unknown): Promise<string> {
  const server = createServer((request, response) => {
    tercet
      .join(request.headers, () => handler(request))
      .then(
        (result) => response.end(JSON.stringify(result ?? null)),
        (error: Error & { code?: string }) => response.writeHead(422).end(error.code ?? error.message),
      );
  });
  onTestFinished(() => server.close().closeAllConnections());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}
