import { join } from 'node:path';
import { afterAll, beforeAll } from 'vitest';
import { temporaryDirectory } from '../support/cleanup.js';
import { freePort, LOOPBACK } from '../support/ports.js';
import { spawnNode, TERCET_COMMAND, type TestProcess } from '../support/process.js';
import { startProxy } from '../support/proxy.js';
import { describeTransport, type TransportServer } from './transport.js';

let server: TransportServer;
let child: TestProcess;

beforeAll(async () => {
  const port = await freePort();
  const store = `sqlite:${join(temporaryDirectory('queues'), 'log.db')}`;
  const network = await startProxy(port);
  server = {
    url: network.address,
    network,
    kill: () => child.kill(),
    async restart() {
      child = spawnNode(TERCET_COMMAND, [
        'serve',
        '--listen',
        `${LOOPBACK}:${port}`,
        '--admin',
        'off',
        '--store',
        store,
      ]);
      await child.waitForLine('"msg":"listening"');
    },
  };
  await server.restart();
}, 60_000);

afterAll(() => Promise.all([server.kill(), server.network.close()]));

describeTransport('coordinator', {
  server: () => server,
  module: new URL('transport-coordinator.ts', import.meta.url),
});
