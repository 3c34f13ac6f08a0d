import { expect, test } from 'vitest';
import { parseAddress } from './address.js';
import { grpcTransport } from './grpc-transport.js';

test.each([
  ['127.0.0.1:80', '127.0.0.1', 80],
  ['[::1]:65535', '::1', 65535],
  ['tercet_1.example.test:1', 'tercet_1.example.test', 1],
])('%s is an address', (text, host, port) => {
  expect(parseAddress(text, 'dial')).toEqual({ host, port });
});

test.each([
  ...['', 'localhost', '80', ':80', '::1:80', '[nope]:80', 'a:1,b:2', 'a :1', undefined].map((text) => [
    text,
    'host:port',
  ]),
  ['localhost:0', 'from 1 to 65535'],
  ['localhost:65536', 'from 1 to 65535'],
  ['http://localhost:80', 'leave out "http://"'],
  ['mysql://root:se@cret@db/log?password=secret', '"mysql://***@db/log?***"'],
])('a transport to %j is refused at once, with %j', (text, remedy) => {
  expect(() => grpcTransport(text!)).toThrow(
    expect.objectContaining({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(remedy!) }),
  );
});
