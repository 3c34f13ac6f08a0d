import { chmodSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from '../cleanup.js';
import { freePort, LOOPBACK } from '../ports.js';
import { TestProcess } from '../process.js';
import { queryOnce, withPort } from './connect.js';
import { requireProgram } from './programs.js';
import { IS_ROOT } from './server-process.js';

/** In transaction mode, before the server of `url`. It resets nothing, so what one client leaves, the next finds. */
export async function startPgBouncer(url: string, poolSize: number): Promise<{ url: string; process: TestProcess }> {
  const [directory, port, server] = [temporaryDirectory('pgbouncer'), await freePort(), new URL(url)];
  const config = `[databases]
* = host=${LOOPBACK} port=${server.port}
[pgbouncer]
listen_addr = ${LOOPBACK}
listen_port = ${port}
unix_socket_dir =
auth_type = scram-sha-256
auth_file = ${join(directory, 'users')}
pool_mode = transaction
default_pool_size = ${poolSize}
`;
  chmodSync(directory, 0o755);
  writeFileSync(join(directory, 'users'), `"${server.username}" "${server.password}"\n`);
  writeFileSync(join(directory, 'pgbouncer.ini'), config);
  const args = [...(IS_ROOT ? ['--user=nobody'] : []), join(directory, 'pgbouncer.ini')];
  const process = new TestProcess(requireProgram('pgbouncer'), args);
  const pooled = withPort(url, port);
  await process.waitFor(() => queryOnce(pooled, 'SELECT 1').catch(() => undefined), 'it to listen');
  return { url: pooled, process };
}
