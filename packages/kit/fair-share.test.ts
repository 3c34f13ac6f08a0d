import { expect, test } from 'vitest';
import { FakeClock } from '../testing/fake-clock.js';
import { Pace, roomFor, takeTurns } from './fair-share.js';

test.each([
  { places: 1, taken: [1, 0, 0, 0] },
  { places: 2, taken: [1, 1, 0, 0] },
  { places: 10, taken: [8, 1, 1, 0] },
  { places: 16, taken: [13, 2, 1, 0] },
  { places: 256, taken: [205, 41, 8, 1] },
])('of $places places, queues that hang one after another take $taken', ({ places, taken }) => {
  let free = places;
  const oneByOne = (): number => {
    const atOnce = roomFor(0, free);
    let held = 0;
    for (; roomFor(held, free) > 0; free--) held++;
    expect(held).toBe(atOnce);
    return held;
  };
  expect(taken.map(oneByOne)).toEqual(taken);
});

test('an instance takes more of a queue for as long as it is getting through it', async () => {
  const clock = new FakeClock();
  const pace = new Pace(clock);
  expect(pace.canStartSoon(8)).toBe(9);
  for (let count = 0; count < 20; count++) pace.noteFinished();
  await clock.advance(250);
  expect(pace.canStartSoon(8)).toBe(29);
  await clock.advance(250);
  expect(pace.canStartSoon(8)).toBe(9);
});

test('queues take turns, each in its own order', () => {
  expect(takeTurns(['a1', 'a2', 'a3', 'b1', 'c1', 'b2'], (item) => item[0]).join(' ')).toBe('a1 b1 c1 a2 b2 a3');
});
