import { context, propagation, SpanStatusCode, trace } from '@opentelemetry/api';
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';
import { Bus } from 'tercet/messaging';
import { expect, onTestFinished, test } from 'vitest';
import { until } from '../support/wait.js';
import { fail, refused, World } from '../support/world.js';

function record() {
  const exporter = new InMemorySpanExporter();
  new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
  onTestFinished(() => [trace, context, propagation].forEach((api) => api.disable()));
  const spans = () => exporter.getFinishedSpans();
  const nameOf = (id?: string) => spans().find((span) => span.spanContext().spanId === id)?.name;
  return {
    spans,
    edges: () =>
      spans()
        .map((span) => `${nameOf(span.parentSpanContext?.spanId)} > ${span.name}`)
        .sort(),
    request: <T>(fn: () => Promise<T>) =>
      trace.getTracer('app').startActiveSpan('request', (span) => fn().finally(() => span.end())),
  };
}

test("tries, a join, the decision and a later instance's phase two are in the caller's trace", async () => {
  const { spans, edges, request } = record();
  const world = await World.create();
  const [shop, a] = [await world.service('shop'), await world.bank('bank-a')];
  const body = () =>
    shop.call((headers) =>
      context.with(trace.deleteSpan(context.active()), () =>
        a.tercet.join(headers, () => Promise.all([a.credit(1), a.debit(1)])),
      ),
    );
  const { transactionId } = await request(() => shop.prepare(body, { holdMs: 60_000 }));
  await a.tercet.stop();
  await world.bank('bank-a', { url: a.url });
  await shop.confirm(transactionId, { wait: 'settled' });
  expect(edges()).toEqual([
    ...['join > try credit', 'join > try debit', 'request > transaction', 'transaction > decide', 'transaction > join'],
    ...['try credit > confirm credit', 'try debit > confirm debit', 'undefined > decide', 'undefined > request'],
  ]);
  for (const { name, attributes } of spans()) {
    if (name !== 'request') expect(attributes['tercet.transaction.id']).toBe(transactionId);
  }
});

test('so are steps, compensations and messages, with no value or error text', async () => {
  const { spans, edges, request } = record();
  const { tercet } = await (await World.create()).bank();
  const bus = new Bus(tercet);
  bus.subscribe('locked', () => {});
  await bus.start();
  const buy = tercet.saga('buy', [
    { name: 'lock', run: (tx, card: string) => bus.publish(tx, 'locked', card) },
    { name: 'pay', run: (_, card) => fail(card) },
  ]);
  await refused(
    request(() => buy('card-4111', { wait: 'settled' })),
    'TRANSACTION_CANCELLED',
  );
  await until(() => edges().includes('publish locked > process locked'), 'the subscriber');
  await bus.stop();
  const expected = [
    'request > saga buy',
    'saga buy > run lock',
    'run lock > publish locked',
    'saga buy > compensate lock',
  ];
  expect(edges()).toEqual(expect.arrayContaining(expected));
  expect(spans().find(({ name }) => name === 'run pay')?.status.code).toBe(SpanStatusCode.ERROR);
  expect(JSON.stringify(spans().map((span) => [span.attributes, span.status, span.events]))).not.toContain('card');
});

test('with no SDK nothing is sent, even when the caller is traced', async () => {
  const world = await World.create();
  const [shop, a] = [await world.service('shop'), await world.bank('bank-a')];
  await shop.transaction(() =>
    shop.call(({ 'tercet-transaction': header }) => {
      expect(header).toMatch(/at=1$/);
      const traced = `${header};trace=00-${'1'.repeat(32)}-${'2'.repeat(16)}-01`;
      return a.tercet.join({ 'tercet-transaction': traced }, () => a.debit(1));
    }),
  );
  expect(a.wire.work.map(({ traceparent }) => traceparent)).toEqual([undefined]);
});
