import { appendFileSync } from 'node:fs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { TercetError } from '../../packages/kit/errors.js';
import { spawnNode } from '../support/process.js';
import { until } from '../support/wait.js';
import { IDS, MemoryBackend, noContents, sampleId, sampleMessage, TOKENS, UNRULY } from './index.js';
import { adminForTest, bearer } from './requests.js';
import { runCommand } from './run-command.js';

async function operator(backend?: MemoryBackend) {
  const admin = await adminForTest({ secured: true, backend });
  const run = (...args: string[]) => runCommand({ TERCET_ADMIN_URL: admin.url, TERCET_TOKEN: TOKENS.operator }, args);
  const json = async (...args: string[]) => JSON.parse((await run(...args, '--json')).stdout);
  return { ...admin, run, json };
}

describe('tx search', () => {
  test('finds a stuck transfer by its key', async () => {
    const { run } = await operator();
    expect(await run('tx', 'search', '--key', 'order-2', '--stuck')).toEqual({
      code: 0,
      stderr: '',
      stdout:
        'ID                                    STATUS              SERVICE  CREATED               KEY\n' +
        `${IDS.stuck}  confirming (stuck)  bank-a   2025-01-31T09:02:00Z  order-2\n`,
    });
  });

  test.each([
    ['--key order-2', [IDS.saga, IDS.stuck]],
    ['--key order-2 --service bank-a', [IDS.stuck]],
    [`--id ${IDS.trying}`, [IDS.trying]],
    ['--status confirmed', [IDS.confirmed]],
    ['--kind saga', [IDS.saga]],
    ['--since 2025-01-31T10:02+01:00 --until 2025-01-31T09:04Z', [IDS.cancelled, IDS.stuck]],
    ['--until 2025-01-31', []],
    ['--since 30m', []],
    ['--since 99999d --until 1s --limit 1', [IDS.trying]],
  ])('%s', async (flags, ids) => {
    const { transactions } = await (await operator()).json('tx', 'search', ...flags.split(' '));
    expect(transactions.map((each: any) => each.transactionId)).toEqual(ids);
  });

  test('goes on past short pages, with progress on stderr, and says how to get more', async () => {
    const { run, json, backend } = await operator();
    backend.scanMax = 1;
    const { stdout, stderr } = await run('tx', 'search', '--key', 'order-2', '--limit', '1');
    expect([stdout, stderr]).toEqual([expect.stringContaining(IDS.saga), 'Still searching: 0 found so far.\n']);
    const cursor = /add --cursor (\S+)/.exec(stdout)?.[1] ?? '';
    expect(await json('tx', 'search', '--key', 'order-2', '--cursor', cursor)).toEqual({
      transactions: [expect.objectContaining({ transactionId: IDS.stuck })],
    });
  });

  test('stops if the cursor does not move', async () => {
    const { run, backend } = await operator();
    backend.scanMax = 0;
    expect(await run('tx', 'search')).toMatchObject({ code: 1, stderr: expect.stringContaining('same cursor') });
  });
});

test.each([
  [`tx retry ${IDS.stuck}`, 'retryTransaction', IDS.stuck],
  [`tx cancel ${IDS.trying}`, 'cancelTransaction', IDS.trying],
  [`tx extend ${IDS.trying} 30m`, 'extendHold', IDS.trying],
  [`tx resolve ${IDS.stuck} 2.1`, 'resolveBranch', IDS.stuck],
  ['service pause ../a', 'pauseService', '../a'],
  ['service resume bank-b', 'resumeService', 'bank-b'],
  ['message resend message-2', 'resendMessage', 'message-2'],
  ['message mark-dead message-5', 'markMessageDead', 'message-5'],
  ['message discard message-6', 'discardMessage', 'message-6'],
  ['message delete message-1', 'deleteMessage', 'message-1'],
])('%s is done, and audited with its reason', async (command, action, target) => {
  const { run, json } = await operator();
  const { code, stdout } = await run(...command.split(' '), '--reason', 'ticket 12');
  const entry = { actor: 'on-call', action, target, reason: 'ticket 12', outcome: stdout.trim() };
  expect([code, await json('audit')]).toMatchObject([0, { entries: [entry] }]);
  expect(await json(...command.split(' '), '--reason', 'again')).toHaveProperty('changed');
});

test('tx extend takes a duration with its unit', async () => {
  const { run, backend } = await operator();
  const extendHold = vi.spyOn(backend, 'extendHold');
  expect(await run('tx', 'extend', IDS.trying, '30')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('unit'),
  });
  expect(await run('tx', 'extend', IDS.trying, '367d')).toMatchObject({ code: 1 });
  expect(await run('tx', 'extend', IDS.confirmed, '1h30m')).toMatchObject({ code: 3 });
  expect(extendHold.mock.calls).toMatchObject([[{ holdMs: 90 * 60_000 }, 'on-call']]);
});

test('service list shows actions, pauses and work that nobody can take', async () => {
  const { run, json } = await operator();
  await run('service', 'pause', 'bank-a', '--reason', 'a bad deploy');
  const { stdout } = await run('service', 'list');
  expect(stdout).toMatch(/^bank-a +1 +paused +0 +0 +0 +credit, debit$/m);
  expect(stdout).toMatch(/^bank-a was paused by on-call at \S+: a bad deploy$/m);
  expect(stdout).toMatch(new RegExp(`can take:\n.*\nwallet +pay +\\w+ +1000\\+ +\\S+ +${IDS.saga}\n$`));
  expect((await json('service', 'list')).services).toHaveLength(3);
});

test.each([
  ['message list --state dead --queue accounting', ['message-3', 'message-2']],
  ['message list --service payments --business-type payment --business-key payment-5', ['message-5']],
  ['message list --service nobody', []],
  ['message list --business-type refund', []],
])('%s', async (command, ids) => {
  const { stdout } = await (await operator()).run(...command.split(' '));
  expect(stdout.match(/^message-\d/gm) ?? []).toEqual(ids);
});

test('audit filters by actor, action and target', async () => {
  const { run, json } = await operator();
  for (const args of ['pause a', 'pause b', 'resume b']) await run('service', ...args.split(' '));
  const { entries } = await json('audit', '--action', 'pauseService', '--target', 'b');
  expect(entries).toMatchObject([{ action: 'pauseService', target: 'b' }]);
  expect((await run('audit', '--actor', 'viewer')).stdout).toBe('No entries.\n');
});

test('message show gives the body, or says why not', async () => {
  const { run } = await operator();
  expect((await run('message', 'show', 'message-1')).stdout).toMatch(/region +north\n\nBody .*\n {2}{"cents":500}\n$/);
  expect((await run('message', 'show', 'message-2')).stdout).toMatch(/The start of the body.*\n {2}State {2}sent\n$/s);
  expect((await run('message', 'show', 'message-3')).stdout).toContain('The body is redacted (13 bytes).');
});

test.each([
  ['tx search', 'No transactions.'],
  ['service list', 'No services.'],
  ['message list', 'No messages.'],
  ['message resend-dead accounting', 'Resent 0 from accounting.'],
])('%s on an empty log', async (command, text) => {
  const { run } = await operator(new MemoryBackend(noContents()));
  expect(await run(...command.split(' '))).toEqual({ code: 0, stdout: `${text}\n`, stderr: '' });
});

test('terminal escapes stay text everywhere, and JSON keeps their meaning', async () => {
  const { run, json, backend } = await operator();
  await run('service', 'pause', 'bank-a', '--reason', UNRULY);
  vi.spyOn(backend, 'retryTransaction').mockResolvedValue({ changed: true, message: UNRULY });
  const commands = [
    ...['tx search', 'service list', 'message list', 'message show message-2', 'audit', `tx retry ${IDS.stuck}`],
    `message show ${UNRULY}`,
  ];
  for (const command of [...commands, ...commands.map((each) => `${each} --json`), `message resend-dead ${UNRULY}`]) {
    const { stdout, stderr } = await run(...command.split(' '));
    expect(stdout + stderr, command).toContain('<b>bold</b>\\u001b[31m\\u202e');
    expect((stdout + stderr).replaceAll('\n', ''), command).not.toMatch(/[\p{Cc}\p{Bidi_Control}]/u);
  }
  expect((await json('message', 'show', 'message-2')).lastError).toBe(UNRULY);
});

test.each([
  [`tx resolve ${IDS.stuck} 2.1`, 1, "'--reason <text>' not specified"],
  ['tx retry ..', 1, 'must be 36 lower-case hex digits'],
  ['tx search --since 2025-01-31T09:00', 1, 'Give an age'],
  ['tx search --since 2025-02-30', 1, 'Give an age'],
  ['tx search --limit 0', 1, 'from 1 to 1000'],
  ['token new a', 1, 'either --role or --service'],
  ['token new a --role operator --service b', 1, 'cannot be used with'],
  ['token new anonymous --role operator', 1, 'not "anonymous"'],
  [`tx retry ${sampleId(99)}`, 2, 'no transaction'],
  [`tx cancel ${IDS.stuck} --json`, 3, 'decided to confirm'],
])('%s exits with %i', async (command, code, message) => {
  const { run, backend } = await operator();
  expect(await run(...command.split(' '))).toEqual({ code, stdout: '', stderr: expect.stringContaining(message) });
  expect(backend.audit).toEqual([]);
});

test('token new makes tokens that a running server accepts, from entries that do not hold them', async () => {
  const { run, json, call, tokensPath } = await operator();
  const [, token = '', , entry = ''] = (await run('token', 'new', '007: #1', '--role', 'read-only')).stdout.split(
    '\n\n',
  );
  expect(entry).not.toContain(token);
  appendFileSync(tokensPath, entry);
  const identity = await until(async () => (await call('whoAmI', {}, bearer(token))).json.name, 'the reload');
  expect(identity).toBe('007: #1');

  const second = await json('token', 'new', 'b', '--service', 'bank-b');
  expect(second.entry).toEqual({ name: 'b', service: 'bank-b', sha256: expect.stringMatching(/^[0-9a-f]{64}$/) });
  expect(second.token).not.toBe(token);
});

test('as a process, resend-dead reports progress on stderr, fails with its code, and can be run again', async () => {
  const messages = Array.from({ length: 7 }, (_, minute) => sampleMessage(minute, 'dead'));
  const { url, backend } = await operator(new MemoryBackend({ ...noContents(), messages }));
  const resend = backend.resendDeadMessages.bind(backend);
  const outage = new TercetError('UNAVAILABLE', 'The log is down.');
  vi.spyOn(backend, 'resendDeadMessages').mockImplementationOnce(resend).mockRejectedValueOnce(outage);

  async function resendDead() {
    const args = ['message', 'resend-dead', 'accounting', '--batch', '2', '--json', '--admin', url];
    const child = spawnNode(new URL('program.ts', import.meta.url), args, { env: { TERCET_TOKEN: TOKENS.operator } });
    onTestFinished(() => child.kill());
    return [(await child.waitForExit()).code, child.stdout, child.stderr];
  }

  expect(await resendDead()).toEqual([5, '', 'Resent 2 so far.\nerror: The log is down.\n']);
  expect(await resendDead()).toEqual([0, '{\n  "resent": 5\n}\n', 'Resent 2 so far.\nResent 4 so far.\n']);
  expect(messages.filter(({ state }) => state !== 'sending')).toEqual([]);
});

test('schedule lists, pauses and triggers', async () => {
  const { run, json, backend } = await operator();
  expect((await run('schedule', 'list')).stdout).toMatch(
    /bank-a +settlement +0 2 \* \* \* +Europe\/Berlin [^]*overdue, and waits for an instance of bank-a/,
  );
  await run('schedule', 'pause', 'bank-a', 'settlement', '--reason', 'audit');
  await run('schedule', 'trigger', 'bank-a', 'settlement', '--at', '2025-01-31T01:00Z');
  const paused = { paused: { reason: 'audit' }, lastRun: { tickMs: Date.UTC(2025, 0, 31, 1) } };
  expect(await json('schedule', 'list')).toMatchObject({ schedules: [paused] });
  expect(backend.audit.map(({ target }) => target)).toEqual(['bank-a/settlement', 'bank-a/settlement']);
});
