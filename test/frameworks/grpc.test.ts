import { once } from 'node:events';
import { promisify } from 'node:util';
import * as grpc from '@grpc/grpc-js';
import { callInterceptor, joinInterceptor } from 'tercet/grpc';
import { describe, expect, test } from 'vitest';
import { gate } from '../support/wait.js';
import {
  type Bank,
  InsufficientFunds,
  outcomeOf,
  refused,
  SHORT_TIMEOUT_MS,
  thenCancel,
  UNTOUCHED,
} from '../support/world.js';
import { HEADER, released, STORES, twoBanks } from './banks.js';
import { type Client, grpcClient, listenGrpc, METHODS, unary } from './grpc-service.js';

const methods = Object.values(METHODS).flatMap(({ path }) => (path === METHODS.public.path ? [] : [path]));

const ask = (client: Client, method: 'joined' | 'public' = 'joined', metadata = new grpc.Metadata()) =>
  promisify(client[method].bind(client))({}, metadata);

async function connect(a: Bank, b: Bank, handlers: grpc.UntypedServiceImplementation): Promise<Client> {
  const address = await listenGrpc(handlers, [joinInterceptor(b.tercet, { methods })]);
  return grpcClient(address, [callInterceptor(a.tercet, { hosts: [address] })]);
}

/** Streaming handlers that debit each amount from an event's callback, where a lost context would show. */
function debitEach(bank: Bank): grpc.UntypedServiceImplementation {
  const all = (call: grpc.ServerReadableStream<number, unknown>, each: (held: string) => void = () => {}) =>
    new Promise<unknown>((resolve) => {
      const debits: Promise<unknown>[] = [];
      call.on('data', (cents: number) => debits.push(bank.debit(cents).then(each)));
      call.on('end', () => resolve(Promise.allSettled(debits)));
    });
  return {
    upload: (call: any, answer: grpc.sendUnaryData<string>) => void all(call).then(() => answer(null, 'done')),
    chat: (call: any) => void all(call, (held) => call.write(held)).then(() => call.end()),
    download(call: grpc.ServerWritableStream<number[], string>) {
      const debits = call.request.map(async (cents) => call.write(await bank.debit(cents)));
      void Promise.allSettled(debits).then(() => call.end());
    },
  };
}

function sendAll(stream: grpc.ClientWritableStream<number>, amounts: number[]): void {
  for (const cents of amounts) stream.write(cents);
  stream.end();
}

const STREAMS: Record<string, (client: Client, amounts: number[]) => Promise<unknown>> = {
  client: (client, amounts) =>
    promisify((callback: grpc.requestCallback<unknown>) => sendAll(client.upload(callback), amounts))(),
  server: (client, amounts) => client.download(amounts).toArray(),
  bidirectional(client, amounts) {
    const stream = client.chat();
    sendAll(stream, amounts);
    return stream.toArray();
  },
};

describe.each(STORES)('on $store', ({ options }) => {
  test('a callback runs in the transaction that made its call, though another opened the channel', async () => {
    const { a, b } = await twoBanks(options);
    const client = await connect(a, b, { joined: unary(() => b.debit(10)) });
    const transfer = () =>
      new Promise((resolve) => client.joined({}, new grpc.Metadata(), () => resolve(a.credit(10))));
    await a.tercet.transaction(transfer);
    await Promise.all([a.tercet.transaction(transfer), a.tercet.transaction(transfer)]);
    expect(await a.account()).toEqual({ balance: 130, frozen: 0 });
    expect(await b.account()).toEqual({ balance: 70, frozen: 0 });
  });

  test.each(['127.0.0.1', 'bank-c'])("so do a stream's events, with hosts [%s]", async (host) => {
    const { a, b } = await twoBanks(options);
    const echo = (call: grpc.ServerDuplexStream<unknown, unknown>) => call.pipe(call);
    const address = await listenGrpc({ chat: echo }, [joinInterceptor(b.tercet, { methods })]);
    const client = grpcClient(address, [callInterceptor(a.tercet, { hosts: [host] })]);
    const chat = async () => {
      const seen: unknown[] = [];
      const stream = client.chat();
      for (const event of ['metadata', 'data', 'status']) stream.on(event, () => seen.push(a.tercet.transactionId));
      sendAll(stream, [1]);
      await once(stream, 'end');
      expect(seen).toEqual(Array(3).fill(a.tercet.transactionId));
    };
    await a.tercet.transaction(chat);
    await Promise.all([a.tercet.transaction(chat), chat()]);
  });

  test.each(Object.entries(STREAMS))('a %s stream is one call: all its tries commit, or none', async (_, stream) => {
    const { a, b } = await twoBanks(options);
    const client = await connect(a, b, debitEach(b));
    const partly = a.tercet.transaction(() => stream(client, [10, 500]), { wait: 'settled' });
    await expect(partly).rejects.toMatchObject({ code: grpc.status.ABORTED });
    await released(b);
    await a.tercet.transaction(() => stream(client, [10, 10, 10]));
    expect(await b.account()).toEqual({ balance: 70, frozen: 0 });
  });
});

test('a failed call poisons the scope though it is caught, and the next is not sent', async () => {
  const { a, b } = await twoBanks();
  const client = await connect(a, b, { joined: unary(() => b.debit(500)) });
  let second: unknown;
  const run = a.tercet.transaction(async () => {
    await a.debit(30);
    await outcomeOf(ask(client));
    second = await outcomeOf(ask(client));
  });
  await refused(run, 'TRANSACTION_CANCELLED', /Joined ended with UNKNOWN/);
  expect(second).toMatchObject({ code: grpc.status.ABORTED, details: expect.stringContaining('was cancelled') });
  expect(b.began).toEqual(['debit.try']);
  await released(a);
});

test("a call gives up at the transaction's deadline, and its server hears of it", async () => {
  const { a } = await twoBanks();
  const cancelled = gate();
  const address = await listenGrpc({
    joined: (call: grpc.ServerUnaryCall<unknown, unknown>) => call.on('cancelled', () => cancelled.open()),
  });
  const client = grpcClient(address, [callInterceptor(a.tercet, { hosts: [address] })]);
  let ending: unknown;
  const run = a.tercet.transaction(async () => (ending = await outcomeOf(ask(client))), {
    timeoutMs: SHORT_TIMEOUT_MS,
  });
  expect((await refused(run, 'TRANSACTION_CANCELLED')).reason?.kind).toBe('timeout');
  expect(ending).toMatchObject({ code: grpc.status.DEADLINE_EXCEEDED });
  await cancelled.promise;
});

test('a stream that is still open when its scope ends cancels the transaction', async () => {
  const { a, b } = await twoBanks();
  const client = await connect(a, b, debitEach(b));
  const run = a.tercet.transaction(async () => {
    const held = gate();
    const stream = client.chat().on('error', () => {});
    stream.on('data', () => held.open()).write(30);
    await held.promise;
  });
  await refused(run, 'TRANSACTION_CANCELLED', /still running/);
  await released(b);
  expect(await a.account()).toEqual(UNTOUCHED);
});

test.each([
  { target: 'ADDRESS', host: 'ADDRESS', sent: 1 },
  { target: 'dns:///ADDRESS', host: '127.0.0.1', sent: 1 },
  { target: 'ipv4:ADDRESS', host: 'ADDRESS', sent: 1 },
  { target: 'ADDRESS', host: '127.0.0.1:1', sent: 0 },
  { target: 'ADDRESS', host: 'bank-b', sent: 0 },
])('a call to $target with hosts [$host] has $sent header', async ({ target, host, sent }) => {
  const { a } = await twoBanks();
  const address = await listenGrpc({ public: unary((metadata) => metadata.get(HEADER)) });
  const interceptor = callInterceptor(a.tercet, { hosts: [host.replace('ADDRESS', address)] });
  const client = grpcClient(target.replace('ADDRESS', address), [interceptor]);
  const copied = grpc.Metadata.fromHttp2Headers({ [HEADER]: 'copied' });
  await thenCancel(a.tercet, async () => {
    expect(await ask(client, 'public', copied)).toEqual(Array(sent).fill(expect.stringMatching(/^v1;/)));
  });
  expect(copied.get(HEADER)).toEqual(['copied']);
  expect(await ask(client, 'public', copied)).toEqual([]);
});

test('wrong options are refused', async () => {
  const { tercet } = (await twoBanks()).a;
  await refused(() => joinInterceptor(tercet, { methods: ['Credit'] }), 'INVALID_ARGUMENT', /a path such as/);
  await refused(() => joinInterceptor(tercet, {} as any), 'INVALID_ARGUMENT', /methods must be an array/);
  await refused(() => callInterceptor(tercet, { hosts: [] }), 'INVALID_ARGUMENT', /one or more/);
  await refused(() => callInterceptor(tercet, { host: 'a' } as any), 'INVALID_ARGUMENT', /no option "host"/);
});

test("a typed refusal's class, message and fields come with gRPC's own status", async () => {
  const { a, b } = await twoBanks({ errors: [InsufficientFunds] });
  const charge = b.action('charge', {
    try: () => Promise.reject(Object.assign(new InsufficientFunds('too little'), { shortBy: 5, code: 0 })),
  });
  const client = await connect(a, b, { joined: unary(() => charge()) });
  const run = () => outcomeOf(a.tercet.transaction(() => ask(client), { key: 'k' }));
  const [first, repeat] = [await run(), await run()];
  for (const error of [first, repeat]) expect(error).toBeInstanceOf(InsufficientFunds);
  expect(first).toMatchObject({ message: 'too little', shortBy: 5, cause: { code: 0 } });
  expect(first).not.toMatchObject({ code: grpc.status.OK });
});
