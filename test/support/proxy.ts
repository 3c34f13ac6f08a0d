import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { freePort, LOOPBACK } from './ports.js';

/** A loopback TCP proxy that fails on request, as a network would. */
export interface TcpProxy {
  readonly port: number;
  /** `127.0.0.1:port` */
  readonly address: string;
  /** The number of open connections. */
  readonly connections: number;
  /** Resets every open connection. New ones are still accepted. */
  cut(): void;
  /** Passes nothing on, not even a close, on open and new connections alike. */
  stall(): void;
  /** Resets each new connection at once. Open ones go on. */
  refuse(): void;
  /** Ends a stall and a refusal. What was held back is delivered, in order. */
  heal(): void;
  /** Sends new connections to another loopback port. */
  retarget(port: number): void;
  close(): Promise<void>;
}

/** Is given what a client sends, on the connection of that number, each time that it speaks after the server. */
export type RoundTripListener = (connection: number, sent: Buffer) => void;

export async function startProxy(targetPort: number, onRoundTrip?: RoundTripListener): Promise<TcpProxy> {
  const port = await freePort();
  const sockets = new Set<Socket>();
  const clients = new Set<Socket>();
  let heldBack: (() => void)[] | undefined;
  let refusing = false;
  let accepted = 0;

  function deliver(event: () => void): void {
    if (heldBack) heldBack.push(event);
    else event();
  }

  function forward(from: Socket, to: Socket): void {
    sockets.add(from);
    from.on('data', (chunk) => {
      // Reading resumes once the chunk is passed on, so a stall or a slow reader pushes back on the sender.
      from.pause();
      deliver(() => to.write(chunk, () => from.resume()));
    });
    from.on('end', () => deliver(() => to.end()));
    from.on('error', () => deliver(() => reset(to)));
    from.on('close', () => {
      sockets.delete(from);
      clients.delete(from);
    });
  }

  function cut(): void {
    for (const socket of sockets) reset(socket);
  }

  const server = createServer({ allowHalfOpen: true, noDelay: true }, (client) => {
    if (refusing) return reset(client);
    const upstream = connect({ host: LOOPBACK, port: targetPort, allowHalfOpen: true, noDelay: true });
    clients.add(client);
    if (onRoundTrip) watchTurns(client, upstream, onRoundTrip.bind(undefined, ++accepted));
    forward(client, upstream);
    forward(upstream, client);
  });
  await once(server.listen(port, LOOPBACK), 'listening');

  return {
    port,
    address: `${LOOPBACK}:${port}`,
    get connections() {
      return clients.size;
    },
    cut,
    stall() {
      heldBack ??= [];
    },
    refuse() {
      refusing = true;
    },
    heal() {
      const events = heldBack ?? [];
      heldBack = undefined;
      refusing = false;
      for (const event of events) event();
    },
    retarget(newPort) {
      targetPort = newPort;
    },
    async close() {
      const closed = new Promise((resolve) => server.close(resolve));
      cut();
      await closed;
    },
  };
}

function watchTurns(client: Socket, server: Socket, onTurn: (sent: Buffer) => void): void {
  let awaitsServer = false;
  server.on('data', () => (awaitsServer = false));
  client.on('data', (sent: Buffer) => {
    if (!awaitsServer) onTurn(sent);
    awaitsServer = true;
  });
}

function reset(socket: Socket): void {
  // Only an established connection that is not already shutting down can be reset.
  if (socket.destroyed || socket.connecting || socket.writableEnded) socket.destroy();
  else socket.resetAndDestroy();
}
