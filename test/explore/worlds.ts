// The worlds that are searched. To add one, write what its callers do, and give it the largest size that is quick.
import type { Application, Items } from './application.js';
import { type CoordinatorName, type ServiceName, TICK_MS } from './messages.js';
import type { Fault } from './moves.js';

export interface Script {
  readonly service: ServiceName;
  /** Where its requests go, until that stream is lost. */
  readonly coordinator: CoordinatorName;
  /** One that serves a call runs inside `join`, and returns what it reserved. */
  run(application: Application): Promise<unknown>;
}

export interface Size {
  /** How many faults may strike in one run, of any kinds and at any moments. */
  readonly faults: number;
  /** How many of the clock's ticks may come at any moment. Later ones come only when nothing else can happen. */
  readonly ticks: number;
}

export interface World {
  readonly name: string;
  readonly about: string;
  /** By name. A transaction is named after the script that begins it. */
  readonly scripts: Readonly<Record<string, Script>>;
  /** The scripts that run from the start. */
  readonly callers: readonly string[];
  /** The coordinators that can give each service its confirms and cancels. */
  readonly workFrom: Readonly<Record<ServiceName, readonly CoordinatorName[]>>;
  /** The services name no features, as those of the first release do. */
  readonly hasOldServices?: true;
  /** Each call is also delivered to an instance that uses this coordinator, and that does not count as a fault. */
  readonly redeliversVia?: CoordinatorName;
  /** Its callers race with nothing, so none may fail until a fault strikes or time passes. */
  readonly mustSucceed?: true;
  /** The kinds of fault that may strike, if not all. */
  readonly faults?: readonly Fault[];
  /** What is searched by default. */
  readonly sizes: readonly Size[];
}

const FAULT: Size = { faults: 1, ticks: 0 };
const TIMEOUT: Size = { faults: 0, ticks: 1 };
const FAULT_OR_TIMEOUT = [FAULT, TIMEOUT];
const FAULT_AND_TIMEOUT: Size = { faults: 1, ticks: 1 };

const SIDECARS = { shop: ['c1'], bank: ['c2'] } as const;
const SHARED = { shop: ['c1'], bank: ['c1'] } as const;

function shop(coordinator: CoordinatorName, run: Script['run']): Script {
  return { service: 'shop', coordinator, run };
}

function bank(coordinator: CoordinatorName, run: (application: Application) => Promise<Items>): Script {
  return { service: 'bank', coordinator, run };
}

const LOSING_A_PARKED_CHANGE: readonly Fault[] = [
  'a coordinator crashes',
  'a write to the log fails, and may be made later',
  'a write to the log is made, but fails',
];

const KEY = 'order';
const pay = (app: Application): Promise<Items> => app.reserve('money');
const hold = (app: Application): Promise<Items> => app.reserve('stock');

async function transfer(app: Application): Promise<Items> {
  return [...(await app.reserve('stock')), ...(await app.call('pay'))];
}

/** Pays if it can, and otherwise takes a voucher. */
async function payOrFallBack(app: Application): Promise<Items> {
  return (await app.attempt(() => app.call('pay'))) ?? app.reserve('voucher');
}

/** Prepares, and then starts the scripts that race for the hold. */
function prepareFor(...rivals: string[]): Script {
  return shop('c1', async (app) => {
    if ('value' in (await app.prepare(() => hold(app), { key: KEY, holdMs: TICK_MS }))) rivals.forEach(app.launch);
  });
}

const TRANSFER = {
  order: shop('c1', async (app) => {
    const told = await app.transaction(() => transfer(app), { wait: 'settled' });
    if ('value' in told) await app.status(told.value.transactionId);
  }),
  pay: bank('c1', pay),
};

export const WORLDS: readonly World[] = [
  {
    name: 'transfer',
    about: 'two services on one coordinator, and a caller that waits until all is settled',
    scripts: TRANSFER,
    callers: ['order'],
    workFrom: SHARED,
    mustSucceed: true,
    sizes: FAULT_OR_TIMEOUT,
  },
  {
    name: 'old-services',
    about: 'a transfer between services that take no answer before its write',
    scripts: TRANSFER,
    callers: ['order'],
    workFrom: SHARED,
    hasOldServices: true,
    mustSucceed: true,
    sizes: FAULT_OR_TIMEOUT,
  },
  {
    name: 'sidecars',
    about: 'a transfer that begins with its call, and a coordinator for each service',
    scripts: {
      order: shop('c1', (app) => app.transaction(async () => [...(await app.call('pay')), ...(await hold(app))])),
      pay: bank('c2', pay),
    },
    callers: ['order'],
    workFrom: SIDECARS,
    mustSucceed: true,
    sizes: FAULT_OR_TIMEOUT,
  },
  {
    name: 'key-and-attempt',
    about: 'a key that is repeated at the other coordinator, and an attempt that fails after its try',
    scripts: {
      order: shop('c1', (app) => app.transaction(() => payOrFallBack(app), { key: KEY, wait: 'decided' })),
      repeat: shop('c2', (app) => app.transaction(() => payOrFallBack(app), { key: KEY, wait: 'decided' })),
      pay: bank('c2', (app) => pay(app).then(() => app.refuse())),
    },
    callers: ['order', 'repeat'],
    workFrom: SIDECARS,
    mustSucceed: true,
    sizes: FAULT_OR_TIMEOUT,
  },
  {
    name: 'key-taken-over',
    about: 'a key that one caller may take over once it is cancelled',
    scripts: {
      order: shop('c1', (app) => app.transaction(() => hold(app), { key: KEY, wait: 'decided' })),
      retry: shop('c2', (app) => app.transaction(() => hold(app), { key: KEY, wait: 'decided', retryCancelled: true })),
    },
    callers: ['order', 'retry'],
    workFrom: SIDECARS,
    mustSucceed: true,
    sizes: [TIMEOUT],
  },
  {
    name: 'key-misused',
    about: 'one key for two different requests',
    scripts: {
      order: shop('c1', (app) => app.transaction(() => hold(app), { key: KEY, wait: 'decided', fingerprint: 1 })),
      other: shop('c2', (app) => app.transaction(() => hold(app), { key: KEY, wait: 'decided', fingerprint: 2 })),
    },
    callers: ['order', 'other'],
    workFrom: SIDECARS,
    sizes: [TIMEOUT],
  },
  {
    name: 'careless',
    about: 'a caller that swallows the errors of its two tries, which are on one database',
    scripts: {
      order: shop('c1', (app) =>
        app.transaction(async () => {
          for (const item of ['first', 'second']) await app.reserve(item).catch(() => {});
          return ['first', 'second'];
        }),
      ),
    },
    callers: ['order'],
    workFrom: SHARED,
    mustSucceed: true,
    sizes: FAULT_OR_TIMEOUT,
  },
  {
    name: 'one-try',
    about: 'the least transaction, so that more can befall it',
    scripts: { order: shop('c1', (app) => app.transaction(() => hold(app))) },
    callers: ['order'],
    workFrom: SHARED,
    mustSucceed: true,
    sizes: [FAULT_AND_TIMEOUT],
  },
  {
    name: 'hasty',
    about: 'a caller that does not wait for its try',
    scripts: {
      order: shop('c1', (app) =>
        app.transaction(() => {
          hold(app).catch(() => {});
          return Promise.resolve(['stock']);
        }),
      ),
    },
    callers: ['order'],
    workFrom: SHARED,
    sizes: [TIMEOUT],
  },
  {
    name: 'other-arguments',
    about: 'a call whose second delivery reserves something else',
    scripts: {
      order: shop('c1', (app) => app.transaction(() => app.call('pay'), { wait: 'decided' })),
      pay: bank('c1', (app) => app.reserve(app.isRedelivery ? 'gold' : 'money')),
    },
    redeliversVia: 'c1',
    callers: ['order'],
    workFrom: SHARED,
    sizes: [TIMEOUT],
  },
  {
    name: 'one-try-more',
    about: 'a call whose second delivery reserves one thing more',
    scripts: {
      order: shop('c1', (app) => app.transaction(() => app.call('pay'), { wait: 'decided' })),
      pay: bank('c1', async (app) => [...(await pay(app)), ...(app.isRedelivery ? await app.reserve('fee') : [])]),
    },
    redeliversVia: 'c2',
    faults: LOSING_A_PARKED_CHANGE,
    callers: ['order'],
    workFrom: SHARED,
    sizes: [FAULT],
  },
  {
    name: 'attempt-both-ways',
    about: 'a call with an attempt, which one delivery keeps and the other abandons',
    scripts: {
      order: shop('c1', (app) => app.transaction(() => app.call('pay'), { wait: 'decided' })),
      pay: bank('c1', async (app) => {
        const paid = await app.attempt(() => pay(app).then((items) => (app.isRedelivery ? app.refuse() : items)));
        return paid ?? app.reserve('voucher');
      }),
    },
    redeliversVia: 'c2',
    faults: LOSING_A_PARKED_CHANGE,
    callers: ['order'],
    workFrom: SHARED,
    sizes: [{ faults: 0, ticks: 0 }],
  },
  {
    name: 'extend',
    about: 'a longer and a shorter extension of a hold, which race with its end',
    scripts: {
      order: prepareFor('longer', 'shorter'),
      longer: shop('c1', (app) => app.extend(KEY, 3 * TICK_MS)),
      shorter: shop('c2', (app) => app.extend(KEY, 2 * TICK_MS)),
    },
    callers: ['order'],
    workFrom: SIDECARS,
    sizes: [FAULT_AND_TIMEOUT],
  },
  {
    name: 'rival-values',
    about: 'two confirms of a hold with different values, and a cancel',
    scripts: {
      order: prepareFor('full', 'short', 'refund'),
      full: shop('c1', (app) => app.confirm(KEY, 100)),
      short: shop('c2', (app) => app.confirm(KEY, 80)),
      refund: shop('c2', (app) => app.cancel(KEY)),
    },
    callers: ['order'],
    workFrom: SIDECARS,
    sizes: FAULT_OR_TIMEOUT,
  },
  {
    name: 'on-settled',
    about: "a transaction whose end is published by its service, after the other service's phase two",
    scripts: {
      order: shop('c1', (app) =>
        app.transaction(() => app.call('pay'), { onSettled: { confirmed: 'confirm', cancelled: 'cancel' } }),
      ),
      pay: bank('c2', pay),
    },
    callers: ['order'],
    workFrom: SIDECARS,
    mustSucceed: true,
    sizes: FAULT_OR_TIMEOUT,
  },
];
