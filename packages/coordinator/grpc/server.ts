import { createServer, type Socket } from 'node:net';
import { Server, ServerCredentials } from '@grpc/grpc-js';
import { type Environment, settlesWithin } from '../../core/environment.js';
import type { Address } from '../../protocol/address.js';
import { CONNECTION_OPTIONS } from '../../protocol/grpc-options.js';
import { listen, type Listener } from '../listener.js';
import { addCoordinatorService, type ServedEngine } from './coordinator-service.js';
import { addHealthService } from './health-service.js';
import { addMessageService } from './message-service.js';

/** Calls in flight on one connection. Clients queue the rest. */
const CONNECTION_CALLS_MAX = 256;

/** How long clients have, once the engine has stopped, to read their last replies. */
const CLOSE_GRACE_MS = 1_000;

export async function serveGrpc(engine: ServedEngine, address: Address, environment: Environment): Promise<Listener> {
  const server = new Server({ ...CONNECTION_OPTIONS, 'grpc.max_concurrent_streams': CONNECTION_CALLS_MAX });
  addCoordinatorService(server, engine, environment.logger);
  addMessageService(server, engine);
  const endWatches = addHealthService(server, engine);

  // The sockets are ours, so that a failure to bind keeps its cause and a frozen client cannot hold up the stop.
  const injector = server.createConnectionInjector(ServerCredentials.createInsecure());
  const sockets = new Set<Socket>();
  const tcp = createServer({ noDelay: true }, (socket) => {
    sockets.add(socket);
    socket.once('close', () => sockets.delete(socket));
    injector.injectConnection(socket);
  });

  return {
    address: await listen(tcp, address, environment.logger),
    async close() {
      const closed = new Promise((resolve) => tcp.close(resolve));
      endWatches();
      server.tryShutdown(() => {});
      await settlesWithin(environment.clock, CLOSE_GRACE_MS, closed);
      for (const socket of sockets) socket.destroy();
      await closed;
    },
  };
}
