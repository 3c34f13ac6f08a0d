import { renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { FakeClock } from '../../../testing/fake-clock.js';
import { temporaryDirectory } from '../../../../test/support/cleanup.js';
import { until } from '../../../../test/support/wait.js';
import { systemEnvironment } from '../../../kit/system.js';
import { sha256Of, TokenFile } from './tokens.js';

const OLD = 'hunter2-hunter2-hunter2';
const NEW = '000000000000000000000010';
const DIRECTORY = temporaryDirectory('tokens');
let files = 0;

const entry = (token: string) => `- name: on-call\n  role: operator\n  token: ${token}\n`;

async function open(content: string | Buffer) {
  const path = join(DIRECTORY, `${files++}.yaml`);
  writeFileSync(path, content);
  const logged: [level: string, fields: object][] = [];
  const log = (level: string) => (fields: object) => void logged.push([level, fields]);
  const clock = new FakeClock();
  const logger = { info: log('info'), warn: log('warn'), error: log('error') };
  const tokens = await TokenFile.open(path, { ...systemEnvironment(logger), clock });
  onTestFinished(() => tokens.close());

  /** Lets it look at the file once, and says which tokens then work. */
  async function poll() {
    await clock.advance(1_000);
    await until(() => clock.timerCount > 0, 'the reload to end');
    return [OLD, NEW].filter((token) => tokens.authenticate(token));
  }
  return { tokens, path, logged, poll, clock };
}

test('a placeholder is expanded or refused, and is never itself the token', async () => {
  const placeholder = '${ON_CALL_OPERATOR_TOKEN}';
  await expect(open(entry(placeholder))).rejects.toThrow('line 3: token needs the variable ON_CALL_OPERATOR_TOKEN');
  vi.stubEnv('ON_CALL_OPERATOR_TOKEN', OLD);
  onTestFinished(() => void vi.unstubAllEnvs());
  const { tokens } = await open(`- { name: on-call, role: operator, token: ${placeholder} }`);
  expect([OLD, placeholder].map((token) => tokens.authenticate(token)?.name)).toEqual(['on-call', undefined]);
});

const BOTH = `# A comment.\n${entry(OLD)}\n- name: a\n  service: bank-a\n  sha256: ${sha256Of(NEW).toUpperCase()}\n`;

test.each([
  ['plain', BOTH],
  ['BOM and CRLF', `\ufeff${BOTH.replaceAll('\n', '\r\n')}`],
  ['UTF-16', Buffer.from(`\ufeff${BOTH}`, 'utf16le')],
])('reads tokens and digests from a file: %s', async (_, content) => {
  const { tokens } = await open(content);
  expect(tokens.authenticate(OLD)).toEqual({ name: 'on-call', role: 'operator' });
  expect(tokens.authenticate(NEW)).toEqual({ name: 'a', service: 'bank-a' });
  for (const wrong of [
    '',
    OLD.slice(0, -1),
    `${OLD} `,
    OLD.toUpperCase(),
    sha256Of(NEW),
    sha256Of(NEW).toUpperCase(),
  ]) {
    expect(tokens.authenticate(wrong)).toBeUndefined();
  }
});

const SHOP = `- name: shop\n  service: shop\n  token: ${OLD}\n`;
const LISTED = `${SHOP}  publish: [order.paid, refund.*]\n  subscribe: []\n  steps:\n    - payments/charge # A comment.\n    - "stock/*"\n`;

test.each([LISTED, `\ufeff${LISTED.replaceAll('\n', ' \r\n')}`])(
  "reads a service's lists, in form %#",
  async (content) => {
    expect((await open(content)).tokens.authenticate(OLD)).toEqual({
      name: 'shop',
      service: 'shop',
      publish: ['order.paid', 'refund.*'],
      subscribe: [],
      steps: ['payments/charge', 'stock/*'],
    });
  },
);

test.each(['', 'weak'])('the digest of %j lets nobody in', async (token) => {
  const { tokens } = await open(`- { name: a, role: operator, sha256: ${sha256Of(token)} }`);
  expect(tokens.authenticate(token)).toBeUndefined();
});

test.each([
  ['', 'has no tokens'],
  ['# none\n', 'has no tokens'],
  [OLD, 'line 1: expected a list'],
  [`\n- ${OLD}`, 'line 2: expected "key: value"'],
  [entry('hunter2'), 'line 3: token must be 20 to 512'],
  [entry(`[${OLD}]`), 'line 3: token must be'],
  [entry(`*${OLD}`), 'line 3: token must be'],
  [entry(`!${OLD} x`), 'line 3: this is not valid YAML'],
  [`${entry(OLD)}  token: ${NEW}`, 'line 4: this is not valid YAML (duplicate key)'],
  [`${entry(OLD)}  ${OLD}: x`, 'line 4: unknown key'],
  [`${entry(OLD)}  service: a`, 'line 1: this entry needs either service or role'],
  [`${entry(OLD)}  sha256: ${sha256Of(OLD)}`, 'line 1: this entry needs either token or sha256'],
  [`${entry(OLD)}  sha256: ${OLD}`, 'line 4: sha256 must be 64 hex digits'],
  [`${entry(OLD)}- { name: b, service: b, sha256: ${sha256Of(OLD)} }`, 'line 4: an earlier entry has the same token'],
  [`${entry(OLD)}---\n${entry(NEW)}`, 'line 4: this is not valid YAML'],
  [entry(OLD).replace('operator', OLD), 'line 2: role must be read-only or operator'],
  [entry(OLD).replace('on-call', 'anonymous'), 'line 1: name must be'],
  [`- { token: ${OLD}, role: operator }`, 'needs a name'],
  [`- { token: ${OLD}, name: a }`, 'needs either service or role'],
  ['- { name: a, role: operator }', 'needs either token or sha256'],
  [
    `${SHOP}  subscribes: [a]`,
    'line 4: unknown key. The keys are name, token, sha256, service, role, publish, subscribe, steps',
  ],
  [`${SHOP}  publish:`, 'line 4: publish must be a list of topics'],
  [`${SHOP}  publish: a, b`, 'line 4: publish must be a list of topics'],
  [`${SHOP}  publish: [a b]`, 'line 4: publish must be a list of topics'],
  [`${SHOP}  subscribe:\n    - a\n    - "*.paid"`, 'line 6: subscribe must be a list of topics'],
  [`${SHOP}  steps: [charge]`, 'line 4: steps must be a list of SERVICE/STEP'],
  [`${SHOP}  steps: ["*/charge"]`, 'line 4: steps must be a list of SERVICE/STEP'],
  [`${SHOP}- publish: [a]`, 'line 4: this entry needs a name'],
  [`${entry(OLD)}  publish: [a]`, 'line 1: this entry needs a service, and no role'],
  [Buffer.from([0x2d, 0xff]), 'not UTF-8'],
  ['#'.repeat(300_000), 'at most 262144 bytes'],
])('bad file %# is refused with its cause', async (content, message) => {
  const error = await open(content).catch((cause: unknown) => cause);
  expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(message) });
  expect(String(error)).not.toContain('hunter2');
});

test('no slip of the keyboard puts a secret in an error', async () => {
  const slip = fc.constantFrom(...'\n\t :-#"\'[]{}*&!|>%@?,', '');
  const slips = fc.array(fc.tuple(fc.nat(BOTH.length), fc.nat(8), slip), { minLength: 1, maxLength: 3 });
  const property = fc.asyncProperty(slips, async (edits) => {
    const text = edits.reduce((now, [at, cut, put]) => now.slice(0, at) + put + now.slice(at + cut), BOTH);
    await open(text).catch((error: unknown) => {
      expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.not.stringContaining('hunter2') });
    });
  });
  await fc.assert(property, { seed: 1, numRuns: 300 });
});

test('a token is rotated with no moment at which neither works', async () => {
  const { path, poll, logged } = await open(entry(OLD));
  expect([await poll(), logged]).toEqual([[OLD], []]);
  writeFileSync(path, entry(OLD) + entry(NEW));
  expect(await poll()).toEqual([OLD, NEW]);

  // As Kubernetes does it.
  writeFileSync(`${path}.next`, entry(NEW));
  symlinkSync(`${path}.next`, `${path}.link`);
  renameSync(`${path}.link`, path);
  expect(await poll()).toEqual([NEW]);

  writeFileSync(path, '[]');
  expect(await poll()).toEqual([]);
});

test('a bad reload keeps the old tokens, is logged once, and can be mended', async () => {
  const { path, poll, logged, tokens, clock } = await open(entry(OLD));
  for (const [spoil, problem] of [
    [() => writeFileSync(path, `${entry(NEW)}- ${OLD}`), 'line 4'],
    [() => writeFileSync(path, ''), 'no tokens'],
    [() => rmSync(path), 'cannot read'],
  ] as const) {
    spoil();
    expect([await poll(), await poll()]).toEqual([[OLD], [OLD]]);
    expect(logged.splice(0)).toEqual([['error', { error: expect.stringContaining(problem) }]]);
  }
  writeFileSync(path, entry(NEW));
  expect([await poll(), logged]).toEqual([[NEW], [['info', { file: path, tokens: 1 }]]]);

  renameSync(path, `${path}.away`);
  await poll();
  renameSync(`${path}.away`, path);
  await poll();
  expect(logged.map(([level]) => level)).toEqual(['info', 'error', 'info']);
  await tokens.close();
  expect(clock.timerCount).toBe(0);
});
