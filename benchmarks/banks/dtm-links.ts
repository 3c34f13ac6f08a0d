// The two ways to talk to DTM. Each is used in both directions.
import { promisify } from 'node:util';
import { BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { Client, credentials, type handleUnaryCall, Server, ServerCredentials } from '@grpc/grpc-js';
import { LOOPBACK } from '../../test/support/ports.js';
import { type Address, post } from '../http.js';
import type { Phase, Side } from './bank.js';

export interface Branch {
  readonly gid: string;
  readonly side: Side;
  readonly account: number;
  readonly amount: number;
}

export interface DtmLink {
  /** Where DTM reaches this bank, once `/confirm` or `/cancel` is added. */
  readonly callback: string;
  step(name: 'Prepare' | 'Submit' | 'Abort', gid: string, waitResult: boolean): Promise<unknown>;
  register(branch: Branch, callback: string): Promise<unknown>;
}

export function httpLink(dtm: Address, own: Address): DtmLink {
  return {
    callback: `http://${own.host}:${own.port}`,
    step: (name, gid, waitResult) =>
      post(dtm, `/api/dtmsvr/${name.toLowerCase()}`, { gid, trans_type: 'tcc', wait_result: waitResult }),
    register: (branch, callback) =>
      post(dtm, '/api/dtmsvr/registerBranch', {
        gid: branch.gid,
        trans_type: 'tcc',
        branch_id: branch.side,
        confirm: `${callback}/confirm`,
        cancel: `${callback}/cancel`,
        data: JSON.stringify(branch),
      }),
  };
}

export async function grpcLink(dtm: Address, run: (branch: Branch, phase: Phase) => Promise<void>): Promise<DtmLink> {
  const server = new Server();
  for (const phase of ['confirm', 'cancel'] as const) {
    const handler: handleUnaryCall<Buffer, Buffer> = ({ request }, done) => {
      run(JSON.parse(request.toString()) as Branch, phase).then(() => done(null, NOTHING), done);
    };
    server.register(`/bank/${phase}`, handler, same, same, 'unary');
  }
  const port = await promisify(server.bindAsync.bind(server))(`${LOOPBACK}:0`, ServerCredentials.createInsecure());
  const client = new Client(`${dtm.host}:${dtm.port}`, credentials.createInsecure(), {
    'grpc.enable_channelz': 0,
    'grpc.enable_retries': 0,
    'grpc.enable_http_proxy': 0,
  });

  function send(method: string, message: BinaryWriter): Promise<void> {
    return new Promise((resolve, reject) => {
      client.makeUnaryRequest(`/dtmgimp.Dtm/${method}`, same, same, Buffer.from(message.finish()), (error) =>
        error ? reject(error) : resolve(),
      );
    });
  }

  return {
    callback: `${LOOPBACK}:${port}/bank`,
    step(name, gid, waitResult) {
      const message = strings(new BinaryWriter(), gid, 'tcc');
      return send(name, field(message, 3).fork().tag(1, WireType.Varint).bool(waitResult).join());
    },
    register(branch, callback) {
      const message = strings(new BinaryWriter(), branch.gid, 'tcc', branch.side);
      for (const phase of ['confirm', 'cancel'])
        strings(field(message, 5).fork(), phase, `${callback}/${phase}`).join();
      return send('RegisterBranch', field(message, 6).string(JSON.stringify(branch)));
    },
  };
}

const NOTHING = Buffer.alloc(0);

function same(bytes: Buffer): Buffer {
  return bytes;
}

function field(writer: BinaryWriter, number: number): BinaryWriter {
  return writer.tag(number, WireType.LengthDelimited);
}

/** Writes fields 1, 2 and so on. */
function strings(writer: BinaryWriter, ...values: string[]): BinaryWriter {
  values.forEach((value, index) => field(writer, index + 1).string(value));
  return writer;
}
