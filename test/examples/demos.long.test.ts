import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { asRocketmq } from '../support/brokers/rocketmq.js';
import { temporaryDirectory } from '../support/cleanup.js';
import { BUILT, describeOn, type Example, ROOT, run, SLOW } from './demos.js';

/** A copy of the built examples with one bug in it. */
function withBug(file: string, right: string, wrong: string) {
  const copy = temporaryDirectory('bugged');
  cpSync(BUILT, copy, { recursive: true });
  writeFileSync(join(copy, 'package.json'), '{ "type": "module" }');
  mkdirSync(join(copy, 'node_modules'));
  symlinkSync(ROOT, join(copy, 'node_modules/tercet'));
  for (const name of ['knex', 'commander'])
    symlinkSync(join(ROOT, 'node_modules', name), join(copy, 'node_modules', name));
  const source = readFileSync(join(copy, file), 'utf8');
  expect(source).toContain(right);
  writeFileSync(join(copy, file), source.replace(right, wrong));
  return copy;
}

describe("a demo's own check", SLOW, () => {
  test.each([
    { file: 'course/courses.js', right: 'order_id: id', wrong: 'order_id: buyer', problem: 'The enrolments' },
    {
      file: 'payment/accounting.js',
      right: 'payment_id: id, cents',
      wrong: 'payment_id: id, cents: 1',
      problem: 'The entries',
    },
    { file: 'stock/warehouse.js', right: "'quantity', quantity", wrong: "'quantity', 1", problem: 'The stock' },
    {
      file: 'ticket/deposits.js',
      right: "increment('cents', cents)",
      wrong: "increment('cents', 1)",
      problem: 'bob has spent',
    },
  ])('a bug in $file fails the check', async ({ file, right, wrong, problem }) => {
    const { code, stdout, stderr } = await run(file.split('/')[0] as Example, [], withBug(file, right, wrong));
    expect(stderr).toMatch(new RegExp(`The demo failed: [^.]*${problem}`));
    expect(stdout).not.toContain('The databases agree');
    expect(code).toBe(1);
  });
});

describeOn('kafka', 'Kafka', ['stock']);
describeOn('rocketmq', 'RocketMQ', ['payment'], async (server) => {
  const { admin } = asRocketmq(server);
  await admin.createTopic('payment.made');
  await admin.createGroup('demo-accounting');
});
