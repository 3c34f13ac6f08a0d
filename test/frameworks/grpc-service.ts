// A gRPC service with a method of each kind, whose messages are JSON.
import { promisify } from 'node:util';
import * as grpc from '@grpc/grpc-js';
import { onTestFinished } from 'vitest';

const encode = (message: unknown): Buffer => Buffer.from(JSON.stringify(message ?? null));
const decode = (bytes: Buffer): unknown => JSON.parse(bytes.toString());

const method = (name: string, requestStream = false, responseStream = false) => ({
  path: `/test.Bank/${name}`,
  requestStream,
  responseStream,
  requestSerialize: encode,
  requestDeserialize: decode,
  responseSerialize: encode,
  responseDeserialize: decode,
});

export const METHODS = {
  joined: method('Joined'),
  public: method('Public'),
  upload: method('Upload', true),
  download: method('Download', false, true),
  chat: method('Chat', true, true),
};

type Callback = grpc.requestCallback<unknown>;
type Unary = (request: unknown, metadata: grpc.Metadata, callback: Callback) => grpc.ClientUnaryCall;

export interface Client extends Record<'joined' | 'public', Unary> {
  upload(callback: Callback): grpc.ClientWritableStream<number>;
  download(request: number[]): grpc.ClientReadableStream<unknown>;
  chat(): grpc.ClientDuplexStream<number, unknown>;
}

export function unary(handler: (metadata: grpc.Metadata) => unknown): grpc.handleUnaryCall<unknown, unknown> {
  const run = async (metadata: grpc.Metadata): Promise<unknown> => await handler(metadata);
  return ({ metadata }, answer) => void run(metadata).then((result) => answer(null, result), answer);
}

/** Serves on loopback until the test ends, and gives the address. */
export async function listenGrpc(
  handlers: grpc.UntypedServiceImplementation,
  interceptors: grpc.ServerInterceptor[] = [],
): Promise<string> {
  const server = new grpc.Server({ interceptors });
  server.addService(METHODS, handlers);
  onTestFinished(() => server.forceShutdown());
  const port = await promisify(server.bindAsync.bind(server))('127.0.0.1:0', grpc.ServerCredentials.createInsecure());
  return `127.0.0.1:${port}`;
}

export function grpcClient(address: string, interceptors: grpc.Interceptor[] = []): Client {
  const Constructor = grpc.makeGenericClientConstructor(METHODS, 'Bank');
  const client = new Constructor(address, grpc.credentials.createInsecure(), { interceptors });
  onTestFinished(() => client.close());
  return client as unknown as Client;
}
