import { spawnSync } from 'node:child_process';
import { expect, onTestFinished, test } from 'vitest';
import { Engine } from '../../packages/coordinator/engine.js';
import { Events } from '../../packages/coordinator/common/events.js';
import { logAt } from '../../packages/coordinator/store/index.js';
import { SERVICES_MAX } from '../../packages/coordinator/observability/event-metrics.js';
import { startMetrics } from '../../packages/coordinator/observability/index.js';
import { systemEnvironment } from '../../packages/kit/system.js';
import { awaitingConfirm, load } from '../coordinator-support/scripted.js';
import { readPage, ROOT } from '../docs/pages.js';
import { DATABASE, HELLO, newId, newStore } from '../grpc-support/clients.js';
import { SILENT } from '../security/secured.js';
import { requireProgram } from '../support/servers/programs.js';
import { describeNeeding } from '../support/suites.js';
import { until } from '../support/wait.js';

const RULES = 'deploy/prometheus/alerts.yaml';
const DASHBOARD = 'deploy/grafana/tercet.json';
const HOSTILE = 'a"b\\c} 1';
const namesIn = (text: string, pattern: RegExp) => [...text.matchAll(pattern)].map((match) => match[1]!).sort();

/** The metrics after one transaction has been confirmed and another has become stuck. */
async function scrape() {
  const engine = new Engine(logAt(newStore()), { retryMax: 1, drainMs: 200 }, systemEnvironment(SILENT));
  const metrics = startMetrics(engine);
  onTestFinished(() => engine.stop());
  await engine.start();
  const channel = engine.connect({
    frame({ work }) {
      const outcomes = work.map(({ workId, payload }) =>
        payload[0] ? ({ workId, kind: 'failed', message: 'no' } as const) : ({ workId, kind: 'done' } as const),
      );
      channel.send({ requests: [], outcomes });
    },
    closed() {},
  });
  channel.send({ hello: HELLO, requests: [], outcomes: [] });
  for (const fails of [0, 1]) {
    const of = { transactionId: newId(), service: HOSTILE };
    await engine.handle({ op: 'begin', ...of, timeoutMs: 60_000 });
    const branch = { position: '1', service: 'bank', action: 'debit', database: DATABASE, digest: 'd' };
    await engine.handle({ op: 'register', ...of, ...branch, payload: Buffer.of(fails) });
    const used = { tries: ['1'], calls: [], attempts: [] };
    await engine.handle({ op: 'commit', ...of, used, reportWaitMs: 0, waitMs: fails ? 0 : 20_000 });
  }
  return until(async () => {
    const { body } = await metrics.render();
    return body.includes('\ntercet_transactions_stuck 1\n') && body.includes('outcome="failed"') && body;
  }, 'the stuck transaction');
}

test('the metrics tell what happened, and are those that the docs, rules and dashboard name', async () => {
  const body = await scrape();
  expect(body.split('\n')).toEqual(
    expect.arrayContaining([
      `tercet_transactions_started_total{service=${JSON.stringify(HOSTILE)},kind="tcc"} 2`,
      `tercet_transactions_finished_total{service=${JSON.stringify(HOSTILE)},decision="confirm"} 1`,
      'tercet_transactions_flagged_stuck_total{service="bank"} 1',
      'tercet_work_outcomes_total{service="bank",phase="confirm",outcome="failed"} 1',
      'tercet_transaction_duration_seconds_count{kind="tcc"} 1',
      'tercet_transactions_unfinished{status="confirming"} 1',
      'tercet_streams{service="bank"} 1',
      'tercet_log_up 1',
    ]),
  );
  const documented = namesIn(readPage('docs/observability.md'), /^\| `(tercet_\w+)` \|/gm);
  expect(namesIn(body, /^# TYPE (\S+)/gm)).toEqual(documented);
  const exported = [...documented, ...namesIn(body, /^(\w+)/gm)];
  for (const file of [RULES, DASHBOARD]) {
    const named = namesIn(readPage(file), /\b(tercet_\w+)/g);
    expect(named.length).toBeGreaterThan(5);
    expect(named.filter((name) => !exported.includes(name))).toEqual([]);
  }
  const alerts = namesIn(readPage(RULES), /alert: (\w+)/g);
  expect(namesIn(readPage('docs/observability.md'), /^\| `(Tercet\w+)` \|/gm)).toEqual(alerts);
});

test('the metrics give the depth and age of each queue in the log', async () => {
  const log = logAt(newStore());
  const engine = new Engine(log, { drainMs: 200 }, systemEnvironment(SILENT));
  onTestFinished(() => engine.stop());
  await engine.start();
  await load(
    log,
    [60_000, 10_000, -60_000].map((agoMs) => awaitingConfirm(Date.now() - agoMs)),
  );
  const steps = [{ name: 'ship', service: 'depot', handler: 'ship' }];
  const saga = { transactionId: newId(), service: 'shop', name: 'order', input: new Uint8Array(0), steps };
  await engine.handle({ op: 'startSaga', ...saga, waitMs: 0 });

  const { body } = await startMetrics(engine).render();
  expect(body.match(/^tercet_queue_depth.*/gm)).toEqual([
    'tercet_queue_depth{service="stock",kind="action",name="reserve"} 2',
    'tercet_queue_depth{service="depot",kind="step",name="ship"} 1',
  ]);
  expect(Number(/^tercet_queue_age_seconds\{service="stock".* (.*)/m.exec(body)?.[1])).toBeGreaterThan(59);
});

test('service labels are capped, and a log that cannot be read gives no counts', async () => {
  const events = new Events(SILENT);
  const gauges = () => Promise.reject(new Error('down'));
  const metrics = startMetrics({
    observe: (listener) => events.observe(listener),
    gauges,
    ready: false,
    writeFault: undefined,
  });
  for (let count = 0; count < SERVICES_MAX + 7; count++) events.emit({ type: 'streamOpened', service: `s${count}` });
  const { body } = await metrics.render();
  expect(body.match(/^tercet_streams\{/gm)).toHaveLength(SERVICES_MAX + 1);
  expect(body).toContain('tercet_streams{service="(other)"} 7\n');
  expect(body).toContain('\ntercet_log_up 0\n');
  expect(body).not.toMatch(/^tercet_transactions_(stuck|unfinished)/m);
});

describeNeeding(['promtool'], 'promtool', () => {
  function expectAccepted(args: string[], input?: string) {
    const { status, stdout, stderr } = spawnSync(requireProgram('promtool'), args, { input, cwd: ROOT });
    expect(status, `${stdout.toString()}${stderr.toString()}`).toBe(0);
  }

  test('accepts the metrics', async () => expectAccepted(['check', 'metrics'], await scrape()));
  test('accepts the rules', () => expectAccepted(['check', 'rules', RULES]));
  test('fires them when they are due', () => expectAccepted(['test', 'rules', 'test/observability/alerts.yaml']));
});
