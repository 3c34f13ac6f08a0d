import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';

/** A network between two loopback ports. Gives a function that breaks its connections, which only the callers notice. */
export async function startRelay(from: number, to: number): Promise<() => void> {
  const callers = new Set<Socket>();
  const relay = createServer({ noDelay: true }, (caller) => {
    const callee = connect({ port: to, host: '127.0.0.1', noDelay: true }).on('error', () => caller.destroy());
    callers.add(caller.on('error', () => callee.destroy()).on('close', () => callers.delete(caller)));
    caller.pipe(callee).pipe(caller);
  });
  await once(relay.listen(from, '127.0.0.1'), 'listening');
  return () => callers.forEach((caller) => caller.unpipe().destroy());
}
