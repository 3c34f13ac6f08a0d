// Opens a stream and closes it at SIGUSR2. Nothing but the transport can then keep the process alive.
import { grpcTransport } from '../../packages/protocol/grpc-transport.js';

const channel = grpcTransport(process.argv[2]!).connect({
  frame: () => console.log('heard'),
  closed: (cause) => console.log(`ended: ${cause?.message}`),
});
channel.send({ hello: { service: 'bank', actions: [], capacity: 0 }, requests: [], outcomes: [] });
process.once('SIGUSR2', () => {
  channel.send({ requests: [], outcomes: [{ workId: 1, kind: 'failed', message: 'x'.repeat(1_000_000) }] });
  channel.close();
  console.log('closed');
});
console.log('opened');
