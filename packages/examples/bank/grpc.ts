// Both sides of a credit, by gRPC.
import { promisify } from 'node:util';
import * as grpc from '@grpc/grpc-js';
import { type Tercet, TercetError } from 'tercet';
import { callInterceptor, joinInterceptor } from 'tercet/grpc';
import { type Accounts, Refusal } from './accounts.js';
import { moveSchema } from './api.js';
import { type CreditElsewhere, OtherBankFailed } from './other-bank.js';

const CALL_TIMEOUT_MS = 30_000;

// JSON spares the example a code generator. The interceptors work alike on a service that comes from a .proto file.
const encode = (message: unknown): Buffer => Buffer.from(JSON.stringify(message));
const decode = (bytes: Buffer): unknown => JSON.parse(bytes.toString());
const CREDIT: grpc.MethodDefinition<unknown, unknown> = {
  path: '/bank.Bank/Credit',
  requestStream: false,
  responseStream: false,
  requestSerialize: encode,
  requestDeserialize: decode,
  responseSerialize: encode,
  responseDeserialize: decode,
};

export function creditByGrpc(tercet: Tercet, address: string): CreditElsewhere {
  const client = new grpc.Client(address, grpc.credentials.createInsecure(), {
    interceptors: [callInterceptor(tercet, { hosts: [address] })],
  });
  return (move) =>
    new Promise((resolve, reject) => {
      client.makeUnaryRequest(
        CREDIT.path,
        encode,
        decode,
        move,
        { deadline: Date.now() + CALL_TIMEOUT_MS },
        (error) => {
          if (!error) resolve();
          else if (error.code === grpc.status.NOT_FOUND) reject(new Refusal(`the other bank says: ${error.details}`));
          else reject(new OtherBankFailed(error.message));
        },
      );
    });
}

export async function serveCredits(tercet: Tercet, accounts: Accounts, address: string): Promise<grpc.Server> {
  const credit: grpc.handleUnaryCall<unknown, unknown> = ({ request }, answer) => {
    const { data: move } = moveSchema.safeParse(request);
    if (!move) return answer({ code: grpc.status.INVALID_ARGUMENT, details: 'expected an account and cents' });
    accounts.credit(move).then(
      () => answer(null, { reserved: move }),
      (error: unknown) => answer(statusOf(error)),
    );
  };
  const server = new grpc.Server({ interceptors: [joinInterceptor(tercet, { methods: [CREDIT.path] })] });
  server.addService({ credit: CREDIT }, { credit });
  await promisify(server.bindAsync.bind(server))(address, grpc.ServerCredentials.createInsecure());
  return server;
}

function statusOf(error: unknown): Partial<grpc.StatusObject> {
  if (error instanceof Refusal) return { code: grpc.status.NOT_FOUND, details: error.message };
  if (error instanceof TercetError) return { code: grpc.status.ABORTED, details: error.message };
  console.error(error);
  return { code: grpc.status.INTERNAL, details: "internal error: see the bank's log" };
}
