import { expect, test } from 'vitest';
import { nextRoomMs, type Report, roomAt, type Terms, UNUSED, withReport } from './rule.js';

const TWO_A_SECOND: Terms = { rate: { max: 2, perMs: 1_000 }, leaseMs: 3_000 };

function report(fields: Partial<Report>): Report {
  return { instance: 'a', places: 0, unstarted: 0, startsAgoMs: [], hasParked: false, emptiedMs: undefined, ...fields };
}

test('a place counts against the rate until a whole window after its handler has started', () => {
  const granted = withReport(UNUSED, report({ places: 2, unstarted: 2 }), TWO_A_SECOND, 0);
  expect(roomAt(granted, TWO_A_SECOND, 2_000)).toBe(0);

  const started = withReport(granted, report({ startsAgoMs: [300, 100] }), TWO_A_SECOND, 2_000);
  expect([2_699, 2_700, 2_900].map((atMs) => roomAt(started, TWO_A_SECOND, atMs))).toEqual([0, 1, 2]);
  expect(nextRoomMs(started, TWO_A_SECOND, 2_000)).toBe(2_700);
});

test('an instance whose lease has ended loses its places, and may have started them all at the last moment', () => {
  const held = withReport(UNUSED, report({ places: 2, unstarted: 2 }), TWO_A_SECOND, 0);
  const seen = withReport(held, report({ instance: 'b' }), TWO_A_SECOND, 3_000);

  expect(roomAt(seen, { concurrency: 2, leaseMs: 3_000 }, 3_000)).toBe(2);
  expect(nextRoomMs(seen, TWO_A_SECOND, 3_000)).toBe(4_000);
});

test("a release with a shorter window keeps the starts that another's still counts", () => {
  const shorter = { ...TWO_A_SECOND, rate: { max: 2, perMs: 10 } };
  const first = withReport(UNUSED, report({ startsAgoMs: [0] }), TWO_A_SECOND, 0);
  const second = withReport(first, report({ instance: 'b', startsAgoMs: [0] }), shorter, 500);

  expect([roomAt(second, TWO_A_SECOND, 600), roomAt(second, shorter, 600)]).toEqual([0, 2]);
});

test('a large rate is kept in a small row, and each start counts for a little longer but never shorter', () => {
  const terms = { rate: { max: 3_000, perMs: 30_000 }, leaseMs: 3_000 };
  let usage = UNUSED;
  for (let nowMs = 90; nowMs < 30_000; nowMs += 100) {
    usage = withReport(usage, report({ startsAgoMs: [0, 10, 20, 30, 40, 50, 60, 70, 80, 90] }), terms, nowMs);
  }

  expect(usage.starts.length).toBeLessThan(220);
  expect(roomAt(usage, terms, 44_995)).toBeLessThanOrEqual(1_500);
  expect(roomAt(usage, terms, 44_995)).toBeGreaterThan(1_470);
});

test('a line that was found empty still has a backlog if more was parked meanwhile', () => {
  const parked = withReport(UNUSED, report({ hasParked: true }), TWO_A_SECOND, 5);
  const again = withReport(parked, report({ instance: 'b', hasParked: true }), TWO_A_SECOND, 5);
  const emptied = report({ emptiedMs: parked.parkedMs });

  expect(withReport(parked, emptied, TWO_A_SECOND, 9).parkedMs).toBeUndefined();
  expect(withReport(again, emptied, TWO_A_SECOND, 9).parkedMs).toBeDefined();
});
