import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { createServer } from 'node:net';

export const LOOPBACK = '127.0.0.1';

/** Above the usual service ports, and those that fetch refuses. */
const LOWEST_PORT = 12_000;
const HIGHEST_PORT = 65_535;
const ATTEMPTS_MAX = 1_000;
const LINUX_EPHEMERAL_RANGE = '/proc/sys/net/ipv4/ip_local_port_range';

/**
 * A loopback port that stays the caller's until this process ends, even while nothing listens on it. It is outside
 * the range that the kernel gives to outgoing connections, and no other caller in any process is given it.
 */
export async function freePort(): Promise<number> {
  const [first = 32_768, last = HIGHEST_PORT] = ephemeralRange();
  for (let attempt = 0; attempt < ATTEMPTS_MAX; attempt++) {
    const port = randomInt(LOWEST_PORT, HIGHEST_PORT + 1);
    if ((port < first || port > last) && (await claim(port)) && (await canListen(port))) return port;
  }
  throw new Error(`Found no free port above ${LOWEST_PORT} and outside the ephemeral range, ${first} to ${last}`);
}

function ephemeralRange(): number[] {
  if (!existsSync(LINUX_EPHEMERAL_RANGE)) return [];
  return readFileSync(LINUX_EPHEMERAL_RANGE, 'utf8').trim().split(/\s+/).map(Number);
}

/** The UDP port of the same number serves as a machine-wide lock, which the kernel frees however the process ends. */
async function claim(port: number): Promise<boolean> {
  const lock = createSocket('udp4').unref();
  try {
    await once(lock.bind(port, LOOPBACK), 'listening');
    return true;
  } catch {
    lock.close();
    return false;
  }
}

async function canListen(port: number): Promise<boolean> {
  const server = createServer();
  try {
    await once(server.listen(port, LOOPBACK), 'listening');
  } catch {
    return false;
  }
  await once(server.close(), 'close');
  return true;
}
