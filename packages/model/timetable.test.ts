import fc from 'fast-check';
import { expect, test } from 'vitest';
import { advance, type Schedule } from './schedule.js';
import { lastTick, tickAfter, type Timetable } from './timetable.js';

const berlin = (cron: string): Timetable => ({ cron, timeZone: 'Europe/Berlin', missed: 'all', overlap: true });

function ticksFrom(timetable: Timetable, from: string, count: number): string[] {
  let atMs = Date.parse(from);
  return Array.from({ length: count }, () => new Date((atMs = tickAfter(timetable, atMs)!)).toISOString().slice(5, 16));
}

test.each([
  [
    'a time that is skipped runs when the clocks jump',
    '30 2 * * *',
    '2027-03-27T00:00Z',
    ['03-27T01:30', '03-28T01:00', '03-29T00:30'],
  ],
  [
    'a time that comes twice runs the first time',
    '30 2 * * *',
    '2027-10-30T00:00Z',
    ['10-30T00:30', '10-31T00:30', '11-01T01:30'],
  ],
  [
    'an hourly one keeps its pace in spring',
    '0 * * * *',
    '2027-03-27T23:30Z',
    ['03-28T00:00', '03-28T01:00', '03-28T02:00'],
  ],
  [
    'an hourly one keeps its pace in autumn',
    '0 * * * *',
    '2027-10-30T23:30Z',
    ['10-31T00:00', '10-31T01:00', '10-31T02:00'],
  ],
])('at a change of the clocks, %s', (_, cron, from, ticks) => {
  expect(ticksFrom(berlin(cron), from, 3)).toEqual(ticks);
});

test('the last tick of a span is the one that stepping through it finds', () => {
  const crons = fc.constantFrom('*/20 * * * *', '30 2 * * *', '0 1-4 * * *');
  const starts = fc.constantFrom(Date.parse('2027-03-27T20:00Z'), Date.parse('2027-10-30T20:00Z'));
  fc.assert(
    fc.property(crons, starts, fc.nat(36 * 3_600_000), (cron, startMs, spanMs) => {
      const timetable = berlin(cron);
      const firstMs = tickAfter(timetable, startMs)!;
      let lastMs = firstMs;
      for (let next = firstMs; next <= firstMs + spanMs; next = tickAfter(timetable, next)!) lastMs = next;
      expect(lastTick(timetable, firstMs, firstMs + spanMs)).toBe(lastMs);
    }),
    { seed: 1, numRuns: 40 },
  );
});

test("no tick comes twice when the log's clock is set back", () => {
  const tickMs = Date.parse('2027-01-01T10:00Z');
  const schedule: Schedule = {
    service: 's',
    name: 'n',
    timetable: berlin('0 * * * *'),
    saga: { name: 'r', steps: [] },
    doneMs: tickMs - 1,
  };
  const claimed = advance(schedule, tickMs, true, 'first');
  expect(claimed.claim).toEqual({ tickMs, transactionId: 'first' });
  for (const nowMs of [tickMs - 7_200_000, tickMs - 3_600_000, tickMs])
    expect(advance(claimed, nowMs, true, 'again')).toBe(claimed);
});
