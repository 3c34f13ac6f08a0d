import { Agent, request } from 'node:http';

// fetch would cost several times the processor time, which the processes under test need.
const agent = new Agent({ keepAlive: true });

/** Rejects if the connection fails, or is silent for `timeoutMs`. */
export function post(port: number, path: string, body: unknown, timeoutMs: number, headers = {}): Promise<string> {
  return new Promise((resolve, reject) => {
    const options = { agent, host: '127.0.0.1', port, path, method: 'POST', headers, timeout: timeoutMs };
    const outgoing = request(options, (response) => {
      let text = '';
      response.setEncoding('utf8').on('data', (chunk: string) => (text += chunk));
      response.on('end', () => resolve(text)).on('error', reject);
    });
    outgoing.on('timeout', () => outgoing.destroy(new Error(`No answer in ${timeoutMs} ms`)));
    outgoing.on('error', reject).end(JSON.stringify(body));
  });
}
