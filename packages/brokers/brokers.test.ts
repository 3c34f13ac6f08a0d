import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { temporaryDirectory } from '../../test/support/cleanup.js';
import { loadClient } from './client.js';
import { checkClientVersion } from './client-versions.js';
import { transportAt } from './index.js';
import { configOf } from './kafka/config.js';
import { kafka } from './kafka/index.js';
import { brokerName } from './names.js';
import { configOf as rabbitmqConfigOf } from './rabbitmq/config.js';
import { rabbitmq } from './rabbitmq/index.js';
import { configOf as rocketmqConfigOf } from './rocketmq/config.js';

test.each([
  ['amqp://user:hunter2@rabbit.test:5672/shop?queueType=classic&heartbeat=5', 'RabbitMQ at rabbit.test:5672'],
  ['amqps://user:hunter2@rabbit.test', 'RabbitMQ at rabbit.test'],
  ['kafka://user:hunter2@a.test:9092,[::1]:9093?partitions=3', 'Kafka at a.test:9092, [::1]:9093'],
  ['kafkas://a.test', 'Kafka at a.test'],
  ['rocketmq://user:hunter2@a.test:8081', 'RocketMQ at a.test:8081'],
  ['rocketmqs://user:hunter2@a.test:8081', 'RocketMQ at a.test:8081'],
])('%s is labelled without its password', (url, label) => {
  expect(transportAt(url).label).toBe(label);
});

test.each<[string, () => unknown, RegExp]>([
  ['an unknown scheme', () => transportAt('nats://user:hunter2@host'), /must start with/],
  ['a URL in place of options', () => rabbitmq('amqp://user:hunter2@host' as never), /takes an object/],
  ['a slash in a password', () => transportAt('amqp://user:1/hunter2@host'), /percent-encoded/],
  ['an @ in a password', () => transportAt('kafka://user:x@hunter2@host'), /percent-encoded/],
  ['a % in a password', () => transportAt('kafka://user:hunter2%@host'), /percent-encoded/],
  ['a mistyped option', () => kafka({ brokers: ['host'], ssl: true } as never), /no option "ssl"/],
  ['a mistyped parameter', () => transportAt('amqp://host?timeout=5'), /no option "timeout"/],
  ['tls that would not be used', () => rabbitmq({ url: 'amqp://user:hunter2@host', tls: {} }), /amqps/],
  ['a reserved exchange', () => rabbitmq({ url: 'amqp://host', exchange: 'amq' }), /exchange/],
  ['an unknown queue type', () => transportAt('amqp://host?queueType=stream'), /queueType/],
  ['a timeout that is no number', () => transportAt('kafka://host?timeoutMs=soon'), /timeoutMs/],
  ['no brokers', () => kafka({ brokers: [] }), /at least one/],
  ['both brokers and a URL', () => kafka({ brokers: ['host'], url: 'kafka://host' }), /either/],
  ['a URL as a broker', () => kafka({ brokers: ['kafka://user:hunter2@host'] }), /host:port/],
  ['half the credentials', () => kafka({ brokers: ['host'], sasl: { password: 'hunter2' } as never }), /username/],
])('%s is refused without showing the password', (_, create, message) => {
  expect(create).toThrow(
    expect.objectContaining({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(message) }),
  );
  expect(create).not.toThrow(/hunter2/);
});

describe.each([
  ['amqp', rabbitmqConfigOf],
  ['kafka', configOf],
  ['rocketmq', rocketmqConfigOf],
])('TLS for %s', (scheme, configOf) => {
  const tlsOf = (rest: string, tls?: unknown) => configOf({ url: scheme + rest, tls: tls as never }).tls;

  test.each([
    ...['ssl=true', 'tls=1', 'useTLS=true', 'security.protocol=SSL', 'security_protocol=sasl_ssl', 'sslmode=require'],
    ...['ssl-mode=VERIFY_IDENTITY', 'verify=verify_peer', 'ssl.endpoint.identification.algorithm=https'],
  ])('%s turns it on', (query) => {
    expect(tlsOf(`://host?${query}`)).toEqual({});
  });

  test.each(['', 'ssl=false', 'security.protocol=SASL_PLAINTEXT'])('"%s" leaves it off', (query) => {
    expect(tlsOf(`://host?${query}`)).toBeUndefined();
  });

  test.each([null, false, { ca: undefined }])('the option %j does not undo the scheme', (option) => {
    expect(tlsOf('s://host', option)).toEqual({});
  });

  test("the URL's files are read, and the option comes on top", () => {
    const [file, pem] = [join(temporaryDirectory('tls'), 'any.pem'), '-----BEGIN CERTIFICATE-----'];
    writeFileSync(file, pem);
    const query = `cacertfile=${file}&ssl.certificate.location=${file}&keyfile=${file}&servername=a`;
    expect(tlsOf(`://host?${query}`, { servername: 'b' })).toEqual({ ca: pem, cert: pem, key: pem, servername: 'b' });
  });

  test.each<[string, RegExp, object?]>([
    ['://host?ssl=hunter2', /ssl only as true or false/],
    ['://host?sslmode=prefer', /sslmode only as/],
    ['s://host?verify=verify_none', /verify only as verify_peer/],
    ['s://host?ssl.endpoint.identification.algorithm=', /only as https/],
    ['s://host?ssl=false', /turns it off with ssl/],
    ['://host?security.protocol=PLAINTEXT&tls=true', /turns it off with security.protocol/],
    ['://host?ssl.truststore.password=hunter2', /no option "ssl.truststore.password"/],
    ['://host?cacertfile=/nowhere/hunter2', /cacertfile a file that cannot be read \(ENOENT/],
    ['://host?cacertfile=/dev/null', /not in the PEM format/],
    ['s://host', /no field "cacert"/, { cacert: 'hunter2' }],
  ])('%s is refused: %s', (rest, message, option) => {
    expect(() => tlsOf(rest, option)).toThrow(message);
    expect(() => tlsOf(rest, option)).not.toThrow(/hunter2/);
  });
});

test('a client library that is not installed is named', async () => {
  const name = 'no-such-client';
  const load = () => Promise.reject(Object.assign(new Error(name), { code: 'ERR_MODULE_NOT_FOUND' }));
  await expect(loadClient(name, (failed) => load().catch(failed))).rejects.toThrow(
    'is not installed. Run "npm install no-such-client"',
  );
});

test.each(['0.10.9', '2.4.3', '3.0.0', '20.0.0'])('amqplib %s is refused', (version) => {
  expect(() => checkClientVersion('amqplib', version)).toThrow(`${version} is installed. Run "npm install amqplib@2"`);
});

test.each(['2.4.4', '2.10.0'])('amqplib %s is taken', (version) => {
  expect(() => checkClientVersion('amqplib', version)).not.toThrow();
});

test("Kafka's names for topics never change", () => {
  const { topicName } = configOf({ brokers: ['host'] });
  expect(['Order.new-1', 'order:new', 'order_new'].map(topicName)).toEqual([
    'Order.new-1',
    'order-new--c0a78f9a22346112',
    'order-new--00fadb97f55962de',
  ]);
});

test('distinct names stay distinct and legal, even a name that looks mapped', () => {
  const map = (name: string) => brokerName(name, { unsafe: /[^a-z\d-]/g, maxChars: 24 });
  const name = fc.string({ unit: fc.constantFrom(...'ab-_:'), minLength: 1, maxLength: 30, size: 'max' });
  const property = fc.property(fc.array(name), (plain) => {
    const names = [...new Set([...plain, ...plain.map(map)])];
    expect(new Set(names.map(map)).size).toBe(names.length);
    for (const each of names) expect(map(each)).toMatch(/^[a-z\d-]{1,24}$/);
  });
  fc.assert(property, { seed: 1 });
});
