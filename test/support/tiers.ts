// Which test files each of `npm run test:quick`, `npm test` and `npm run test:long` runs.

interface Tier {
  include: string[];
  exclude: string[];
  /** Leaves out whatever needs another program, even if that is installed. */
  onlyNode?: boolean;
  /** Test files share their modules, since loading them anew takes as long as most of these files' tests. */
  sharesModules?: boolean;
}

const ALL = ['packages/**/*.test.ts', 'test/**/*.test.ts'];
const LONG = ['test/**/*.long.test.ts'];

/** These spend their time starting processes, compilers or a browser, or waiting for timeouts. */
const SLOW = [
  'test/{chaos,cli,deployment,examples,simulation}.test.ts',
  'test/{cluster,decorators,docs,examples,explore,install,operations,python,released}/**',
  'test/**/{*crashes,deadly-work,types,other-runner,examples,console,real-runs,command,transport-coordinator}.test.ts',
  'test/**/{service-check-back,grpc-connection,*-mistakes,large-transactions}.test.ts',
  'test/{fake-clock,holds/test-kit,test-kit/checker}.test.ts',
];

const TIERS: Record<string, Tier> = {
  quick: { include: ALL, exclude: [...LONG, ...SLOW], onlyNode: true, sharesModules: true },
  full: { include: ALL, exclude: LONG },
  long: { include: LONG, exclude: [] },
};

export const TIER: Tier = TIERS[process.env.TERCET_TEST_TIER ?? 'full']!;

export const LEFT_TO_FULL_RUN = 'left to npm test';
