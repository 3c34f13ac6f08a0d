import { Server, ServerCredentials } from '@grpc/grpc-js';
import { type Environment, settlesWithin } from '../../../kit/environment.js';
import type { Address } from '../../../protocol/address.js';
import { CONNECTION_OPTIONS } from '../../../protocol/grpc-options.js';
import { listen, type Listener } from '../listener.js';
import type { Security } from '../security/index.js';
import { authentication, engineFor } from './authentication.js';
import { Connections } from './connections.js';
import { addCoordinatorServices, type ServedEngine } from './coordinator-service.js';
import { addHealthService } from './health-service.js';
import { addReflectionService } from './reflection-service.js';

/** Calls in flight on one connection. Clients queue the rest. */
const CONNECTION_CALLS_MAX = 256;

/** How long clients have, once the engine has stopped, to read their last replies. */
const CLOSE_GRACE_MS = 1_000;

export async function serveGrpc(
  engine: ServedEngine,
  address: Address,
  environment: Environment,
  security: Pick<Security, 'tokens' | 'certificates'> = {},
): Promise<Listener> {
  const { tokens } = security;
  const server = new Server({
    ...CONNECTION_OPTIONS,
    'grpc.max_concurrent_streams': CONNECTION_CALLS_MAX,
    interceptors: tokens && [authentication(tokens, (peer) => connections.recognise(peer))],
  });
  const engineOf = engineFor(engine, tokens);
  addCoordinatorServices(server, engineOf, environment.logger);
  const endWatches = addHealthService(server, engine);
  addReflectionService(server);

  // The sockets are ours, so that a failure to bind keeps its cause and a frozen client cannot hold up the stop.
  const injector = server.createConnectionInjector(ServerCredentials.createInsecure());
  const connections: Connections = new Connections(security, (socket) => injector.injectConnection(socket));
  const tcp = connections.server;

  return {
    address: await listen(tcp, address, environment.logger),
    async close() {
      const closed = new Promise((resolve) => tcp.close(resolve));
      endWatches();
      server.tryShutdown(() => {});
      await settlesWithin(environment.clock, CLOSE_GRACE_MS, closed);
      connections.destroyAll();
      await closed;
    },
  };
}
