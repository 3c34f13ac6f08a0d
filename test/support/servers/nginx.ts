import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { temporaryDirectory } from '../cleanup.js';
import { freePort, LOOPBACK } from '../ports.js';
import { TestProcess } from '../process.js';
import { requireProgram } from './programs.js';

/** `site` gives the content of the http block, for the address to listen on. */
export async function startNginx(site: (address: string) => string): Promise<{ port: number; process: TestProcess }> {
  const [directory, port] = [temporaryDirectory('nginx'), await freePort()];
  const folders = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${name};`);
  const config = `daemon off; master_process off; pid nginx.pid; events {}
    http { access_log off; ${folders.join(' ')}\n${site(`${LOOPBACK}:${port}`)}\n}`;
  writeFileSync(join(directory, 'nginx.conf'), config);
  const process = new TestProcess(requireProgram('nginx'), ['-p', directory, '-c', 'nginx.conf', '-e', 'stderr']);
  await process.waitFor(() => {
    const socket = connect(port, LOOPBACK);
    return once(socket, 'connect').then(
      () => socket.destroy(),
      () => undefined,
    );
  }, 'it to listen');
  return { port, process };
}
