// A network namespace, joined to this one by links that can lose all packets in one direction and say nothing.
import { execFileSync, spawnSync } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { once, setMaxListeners } from 'node:events';
import { connect, createServer, type NetConnectOpts } from 'node:net';
import { pipeline } from 'node:stream';
import { onTestFinished } from 'vitest';
import { TestProcess } from './process.js';

export const DIRECTIONS = ['inwards', 'outwards'] as const;

export interface Link {
  /** The addresses of its two ends. */
  readonly outside: string;
  readonly inside: string;
  /** Returns what mends it. */
  cut(direction: (typeof DIRECTIONS)[number]): () => void;
}

export function whyNoNamespaces(): string | undefined {
  const { status } = spawnSync('unshare', ['--net', 'ip', 'link', 'add', 'type', 'veth']);
  return status === 0 ? undefined : 'needs root, iproute2 and network namespaces';
}

/** It goes with the test, and its links with it. `enter` runs the command that follows it there. */
export async function openNamespace(): Promise<{ enter: string[]; link(): Link }> {
  const holder = new TestProcess('unshare', ['--net', 'sh', '-c', 'ip link set lo up; echo up; exec cat']);
  onTestFinished(() => holder.kill());
  await holder.waitForLine('up');
  const enter = ['nsenter', `--target=${holder.pid}`, '--net'];
  const ip = (prefix: string[], command: string): void => {
    const [program = '', ...args] = [...prefix, 'ip', ...command.split(' ')];
    execFileSync(program, args);
  };

  function link(): Link {
    // In the range that is set aside for tests of networks.
    const number = randomInt(2 ** 14);
    const [outside = '', inside = ''] = [1, 2].map((end) => `198.18.${number >> 6}.${(number % 64) * 4 + end}`);
    const device = `tercet${number}`;
    ip([], `link add ${device} type veth peer name ${device} netns ${holder.pid}`);
    for (const [prefix, address] of [[[], outside] as const, [enter, inside] as const]) {
      ip([...prefix], `address add ${address}/30 dev ${device}`);
      ip([...prefix], `link set ${device} up`);
    }
    return {
      outside,
      inside,
      cut(direction) {
        // The packets still leave, for a hardware address that nobody has.
        const [prefix, peer] = direction === 'inwards' ? [[], inside] : [enter, outside];
        ip(prefix, `neighbour replace ${peer} dev ${device} lladdr 02:00:00:00:00:01 nud permanent`);
        return () => ip(prefix, `neighbour delete ${peer} dev ${device}`);
      },
    };
  }
  return { enter, link };
}

/** Makes a server that listens only on loopback, or on a socket, reachable at another address too. */
export async function forward(host: string, port: number, target: NetConnectOpts): Promise<void> {
  const life = new AbortController();
  setMaxListeners(0, life.signal);
  const server = createServer({ noDelay: true }, (client) => {
    pipeline(client, connect({ noDelay: true, signal: life.signal, ...target }), client, () => {});
  });
  await once(server.listen(port, host), 'listening');
  onTestFinished(() => void server.close(void life.abort()));
}
