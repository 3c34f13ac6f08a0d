import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { Command, InvalidArgumentError, Option } from 'commander';
import { ALL_ENGINES, type Engine } from '../test/support/servers/types.js';
import type { Wait } from './banks/bank.js';

const SCENARIOS = [
  'compare',
  'full-log',
  'console',
  'backlog',
  'soak',
  'idle',
  'waiting-sagas',
  'long-run',
  'relay',
  'outbox-backlog',
  'latency',
  'neighbours',
] as const;
const USUAL_CONTENDERS = ['tercet', 'ungrouped', 'other-build', 'baseline', 'dtm-http', 'dtm-grpc', 'restate'] as const;
const CONTENDERS = [...USUAL_CONTENDERS, 'dbos', 'two-coordinators', 'far-log'] as const;
const WORKLOADS = ['empty', 'accounts', 'hot', 'cancelled', 'saga', 'workflow'] as const;
const WAITS = ['settled', 'decided'] as const;
const KEYS = ['own', 'few', 'none'] as const;
const TRANSPORTS = ['coordinator', 'rabbitmq'] as const;

export type Keys = (typeof KEYS)[number];
export type Transport = (typeof TRANSPORTS)[number];
export type Scenario = (typeof SCENARIOS)[number];
export type Contender = (typeof CONTENDERS)[number];
export type Workload = (typeof WORKLOADS)[number];

export interface Options {
  readonly scenario: Scenario;
  readonly engines: Engine[];
  readonly server?: string;
  readonly dtm: string[];
  readonly dtmPid?: number;
  readonly otherBuild?: string;
  readonly restate?: string;
  readonly contenders: Contender[];
  readonly workloads: Workload[];
  readonly callers: number[];
  readonly wait: Wait[];
  readonly seconds: number;
  readonly repeats: number;
  readonly warmup: number;
  readonly accounts: number;
  readonly pool: number;
  readonly finished: number;
  readonly backlogs: number[];
  readonly minutes: number;
  readonly waiting: number;
  readonly started: number;
  readonly steps: number;
  readonly messages?: number;
  readonly keys: Keys[];
  readonly transports: Transport[];
  readonly json?: boolean;
  readonly chart?: string;
  readonly profile?: string;
}

export function parseOptions(args: readonly string[]): Options {
  const command: Command = new Command('npm run bench --')
    .description('Measures transfers between two banks, and messages. Every LIST is separated by commas.')
    .addOption(new Option('--scenario <NAME>', 'what to measure').choices(SCENARIOS).default('compare'))
    .option('--engines <LIST>', `throwaway servers to start: ${ALL_ENGINES.join()}`, listOf(ALL_ENGINES), ['sqlite'])
    .addOption(new Option('--server <URL>', 'a running mysql:// or postgres:// server instead').conflicts('engines'))
    .option('--dtm <LIST>', 'a running DTM on that server: http://HOST:PORT, grpc://HOST:PORT', list(dtmUrl), [])
    .option('--dtm-pid <PID>', 'its process, to count its CPU time and memory', count)
    .option('--other-build <DIR>', 'another checkout of Tercet, already built, to compare with', checkout)
    .option('--restate <FILE>', 'the program restate-server, to compare sagas with', program)
    .option(
      '--contenders <LIST>',
      `${CONTENDERS.join()} (default: all that can run but the last three)`,
      listOf(CONTENDERS),
    )
    .option('--workloads <LIST>', WORKLOADS.join(), listOf(WORKLOADS), ['accounts'])
    .option('--callers <LIST>', 'transfers in progress at once', list(count), [64])
    .option('--wait <LIST>', WAITS.join(), listOf(WAITS), ['settled'])
    .option('--seconds <N>', 'the length of a run', duration, 2)
    .option('--repeats <N>', 'runs of each contender, interleaved', count, 3)
    .option('--warmup <N>', 'seconds of load before a contender is first measured', duration, 3)
    .option('--accounts <N>', 'in each bank', count, 10_000)
    .option('--pool <N>', "connections in each bank's pool; SQLite has one", count, 16)
    .option('--finished <N>', 'full-log, console: transactions in the full log', count, 1_000_000)
    .option('--backlogs <LIST>', 'backlog: the sizes, each compared with the first', list(count), [10_000, 100_000])
    .option('--minutes <N>', 'soak: its length', duration, 20)
    .option(
      '--waiting <N>',
      'waiting-sagas: how many wait for a signal or, with --workloads workflow, sleep',
      count,
      100_000,
    )
    .option(
      '--started <N>',
      'waiting-sagas: how many really start, the rest being copies; neighbours: steps',
      count,
      10_000,
    )
    .option('--steps <N>', 'long-run: the steps of a workflow, which is compared with one of 100', count, 10_000)
    .option('--messages <N>', 'relay, outbox-backlog, neighbours: the backlog (default: 30000, 1000000, 100000)', count)
    .option('--keys <LIST>', 'relay, outbox-backlog: own (a key for each message), few (100), none', listOf(KEYS), [
      'own',
    ])
    .option('--transports <LIST>', `latency: ${TRANSPORTS.join()}`, listOf(TRANSPORTS), [...TRANSPORTS])
    .option('--json', 'print the report as JSON')
    .option('--chart <FILE>', 'compare, full-log: draw the rates as SVG')
    .option('--profile <DIR>', 'write a .cpuprofile for each Node process', (path) => resolve(path))
    .parse(args, { from: 'user' });

  const given = command.opts<Omit<Options, 'contenders'> & Partial<Options>>();
  // On SQLite a handler that waits holds the only connection, so there is nothing to share.
  const needsPool = given.scenario === 'neighbours' && command.getOptionValueSource('engines') === 'default';
  const { scenario, server, dtm, engines } = given;
  const isOnly = (engine: Engine): boolean => server?.startsWith(engine) ?? engines.join() === engine;
  const lacking = (name: Contender): string | undefined => {
    if (name === 'other-build') return given.otherBuild ? undefined : '--other-build DIR';
    if (name === 'restate') return given.restate ? undefined : '--restate FILE';
    if (name === 'dbos') return isOnly('postgres') ? undefined : 'PostgreSQL';
    if (name === 'far-log') return !server && engines.includes('sqlite') ? 'a database server' : undefined;
    if (!name.startsWith('dtm') || dtm.some((url) => `dtm-${url}`.startsWith(name))) return undefined;
    return `--dtm ${name.slice('dtm-'.length)}://HOST:PORT`;
  };
  const contenders = given.contenders ?? USUAL_CONTENDERS.filter((name) => !lacking(name));
  const impossible = contenders.find(lacking);
  if (impossible) command.error(`error: ${impossible} needs ${lacking(impossible)}`);
  if (server !== undefined && !(/^(mysql|postgres):\/\//.test(server) && URL.canParse(server))) {
    command.error('error: --server must be a mysql:// or postgres:// URL');
  }
  if (dtm.length > 0 && !server) command.error('error: --dtm needs --server, so that all contenders use one server');
  if (scenario === 'idle' && !server && engines.includes('sqlite')) {
    command.error('error: SQLite does not count statements. Give --server, or other --engines.');
  }
  if (given.chart && scenario !== 'compare' && scenario !== 'full-log') {
    command.error(`error: the ${scenario} scenario has no chart`);
  }
  return { ...given, contenders, engines: needsPool ? ['postgres'] : engines };
}

function list<T>(parse: (text: string) => T): (text: string) => T[] {
  return (text) => [...new Set(text.split(',').map(parse))];
}

function listOf(names: readonly string[]): (text: string) => string[] {
  return list((name) => (names.includes(name) ? name : refuse(`Choose from ${names.join(', ')}.`)));
}

function count(text: string): number {
  return /^[1-9]\d{0,8}$/.test(text) ? Number(text) : refuse('Give a whole number from 1.');
}

function duration(text: string): number {
  return /^\d+(\.\d+)?$/.test(text) ? Number(text) : refuse('Give a number from 0.');
}

function checkout(path: string): string {
  return existsSync(join(path, 'dist')) ? resolve(path) : refuse('It has no dist folder. Run "npm ci" there first.');
}

function program(path: string): string {
  return existsSync(path) ? resolve(path) : refuse('There is no such file.');
}

function dtmUrl(text: string): string {
  return /^(http|grpc):\/\/[\w.-]+:\d+$/.test(text) ? text : refuse('Give http://HOST:PORT or grpc://HOST:PORT.');
}

function refuse(remedy: string): never {
  throw new InvalidArgumentError(remedy);
}
