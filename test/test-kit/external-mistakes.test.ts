import { expect, test } from 'vitest';
import type { BranchInfo, Limits } from '../../packages/service/index.js';
import { checkAction, crashPoint } from '../../packages/testing/index.js';
import { failureOf, openDatabase, startWith } from './support.js';

/** A provider at which an authorisation takes two calls. Both are idempotent by the reference. */
class Provider {
  readonly customers = new Set<string>();
  readonly holds = new Map<string, number>();
  captured = 0;

  async authorise(reference: string, cents: number): Promise<string> {
    this.customers.add(reference);
    await crashPoint();
    if (cents > 100) throw new Error('declined');
    this.holds.set(reference, cents);
    return reference;
  }

  capture(reference: string): void {
    this.captured += this.holds.get(reference) ?? 0;
    this.holds.delete(reference);
  }

  void(reference: string): void {
    this.holds.delete(reference);
    this.customers.delete(reference);
  }
}

type Handler = (provider: Provider, branch: BranchInfo, cents: number) => unknown;

async function chargeCheck(
  changes: Partial<Record<'try' | 'confirm' | 'cancel', Handler>> = {},
  limits: Limits<[number]> = {},
) {
  let provider = new Provider();
  const handlers: Required<typeof changes> = {
    try: (at, { transactionId }, cents) => at.authorise(transactionId, cents),
    confirm: (at, { transactionId }) => at.capture(transactionId),
    cancel: (at, { transactionId }) => at.void(transactionId),
    ...changes,
  };
  const start = startWith<[number]>(
    await openDatabase(),
    'charge',
    (tercet) => ({
      try: (_, cents) => handlers.try(provider, tercet.branch, cents),
      confirm: (_, cents) => handlers.confirm(provider, tercet.branch, cents),
      cancel: (_, cents) => handlers.cancel(provider, tercet.branch, cents),
    }),
    { external: true, ...limits },
  );
  return { start, samples: [[40]] as [number][], reset: () => (provider = new Provider()), state: () => provider };
}

test("an action's limits do not hold up the check", async () => {
  const check = await chargeCheck({}, { concurrency: 1, rate: { max: 1, perMs: 60_000 } });
  expect(await checkAction({ ...check, transactions: 1 })).toMatchObject({ complete: true });
});

test('idempotent handlers pass, also with a declined try and two crashes', async () => {
  const report = await checkAction({ ...(await chargeCheck()), samples: [[40], [500]], transactions: 1, crashes: 2 });
  expect(report).toMatchObject({ complete: true, depth: 2 });
  expect(report.summary).toContain('The try never succeeded for (500).');
  expect(await checkAction(await chargeCheck())).toMatchObject({ complete: true, depth: 4 });
});

test('a confirm that is not idempotent', async () => {
  const failure = await failureOf(await chargeCheck({ confirm: (at, _, cents) => (at.captured += cents) }));
  expect(failure.kind).toBe('rerun-has-effect');
  expect(failure.steps).toEqual(['T1 try charge(40)', 'T1 confirm: crashes at its end, then runs again']);
  expect(failure.message).toContain('state.captured: expected 40, found 80');
  expect(failure.message).toContain('tercet.branch.idempotencyKey');
});

test('a try that is not idempotent', async () => {
  const failure = await failureOf(await chargeCheck({ try: (at, _, n) => at.authorise(`r${at.customers.size}`, n) }));
  expect(failure.steps).toEqual(['T1 try charge(40): crashes at its end, then is delivered again']);
  expect(failure.message).toContain("state.holds.get('r1'): expected nothing, found 40");
  expect(failure.message).toContain('runs at least once');
});

test('a cancel that fails when the try did nothing', async () => {
  const cancel: Handler = (at, { transactionId }) => {
    if (!at.customers.has(transactionId)) throw new Error('no such customer');
    at.void(transactionId);
  };
  const failure = await failureOf({ ...(await chargeCheck({ cancel })), transactions: 1 });
  expect(failure.kind).toBe('cancel-fails');
  expect(failure.steps).toEqual(['T1 try charge(40): crashes before it has done anything', 'T1 cancel']);
  expect(failure.message).toContain("Error:    'no such customer'");
  expect(failure.message).toContain("treat 'nothing to undo' as success");
});

test("a cancel that needs the try's result", async () => {
  const failure = await failureOf(await chargeCheck({ cancel: (at, { result }) => at.void(String(result)) }));
  expect(failure.steps).toEqual(['T1 try charge(40): crashes at its end', 'T1 cancel']);
  expect(failure.message).toContain("state.holds.get('T1'): expected nothing, found 40");
  expect(failure.message).toContain('its result was never recorded');
});

test('a cancel that misses a half-done try, whose own catch never runs', async () => {
  const failure = await failureOf(
    await chargeCheck({
      try: (at, { transactionId }, cents) => at.authorise(transactionId, cents).catch(() => at.void(transactionId)),
      cancel: (at, { transactionId }) => at.holds.has(transactionId) && at.void(transactionId),
    }),
  );
  expect(failure.steps).toEqual(['T1 try charge(40): crashes at crashPoint() number 1', 'T1 cancel']);
  expect(failure.message).toContain("state.customers.has('T1'): expected nothing, found 'T1'");
});

test('outside a check, crashPoint does nothing', async () => {
  expect(await new Provider().authorise('r', 1)).toBe('r');
});
