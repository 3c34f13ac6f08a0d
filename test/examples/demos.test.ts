import { describe, expect, test } from 'vitest';
import { createDatabase, describeEngines } from '../support/databases.js';
import { freePort } from '../support/ports.js';
import { describeOn, type Example, expectToPass, run, SLOW, STORIES } from './demos.js';

describe('with no set-up', SLOW, () => {
  test.each(Object.keys(STORIES) as Example[])('%s tells its story and leaves no data', (name) => expectToPass(name));

  test.each([
    { scheme: 'smtp', problem: '--broker takes amqp://' },
    { scheme: 'amqp', problem: 'ECONNREFUSED' },
  ])('a bad --broker fails with $problem, and keeps the password to itself', async ({ scheme, problem }) => {
    const { code, stdout, stderr } = await run('course', [
      '--broker',
      `${scheme}://u:secret@127.0.0.1:${await freePort()}`,
    ]);
    expect(stderr).toContain(problem);
    expect(stdout + stderr).not.toContain('secret');
    expect(code).toBe(1);
  });
});

describeEngines(
  'with --db',
  (engine) => {
    test('ticket tells its story', SLOW, async () => {
      await expectToPass('ticket', ['--db', (await createDatabase(engine)).url], 'its own PostgreSQL database');
    });
  },
  ['postgres'],
);

describeOn('rabbitmq', 'RabbitMQ', ['course', 'ticket']);
