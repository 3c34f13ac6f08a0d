import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from '../cleanup.js';
import { freePort, LOOPBACK } from '../ports.js';
import { TestProcess } from '../process.js';
import { requireProgram } from './programs.js';

/** The name that a plain `proxy_pass` then sends as `Host`. */
export const UPSTREAM = 'tercet';

/** Sends requests to these addresses in turn, with nothing set but `proxy_pass`. */
export async function startNginx(addresses: readonly string[]): Promise<{ port: number; process: TestProcess }> {
  const [directory, port] = [temporaryDirectory('nginx'), await freePort()];
  const folders = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${name};`);
  const config = `daemon off; master_process off; pid nginx.pid; events {}
    http {
      access_log off; ${folders.join(' ')}
      upstream ${UPSTREAM} { ${addresses.map((address) => `server ${address};`).join(' ')} }
      server { listen ${LOOPBACK}:${port}; location / { proxy_pass http://${UPSTREAM}; } }
    }`;
  writeFileSync(join(directory, 'nginx.conf'), config);
  const process = new TestProcess(requireProgram('nginx'), ['-p', directory, '-c', 'nginx.conf', '-e', 'stderr']);
  await process.waitFor(() => fetch(`http://${LOOPBACK}:${port}/healthz`).then(Boolean, () => false), 'it to listen');
  return { port, process };
}
