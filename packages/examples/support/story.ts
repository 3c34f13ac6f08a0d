import { inspect, isDeepStrictEqual } from 'node:util';

const TITLE_WIDTH = 22;
const STORY_LINE = /\S.{0,75}(?=\s|$)/g;

export function tell(title: string, story: string): void {
  const lines = story.match(STORY_LINE) ?? [];
  console.log(title.padEnd(TITLE_WIDTH) + lines.join(`\n${' '.repeat(TITLE_WIDTH)}`));
}

export function check(what: string, found: unknown, expected: unknown): void {
  if (isDeepStrictEqual(found, expected)) return;
  throw new Error(`${what}: expected ${inspect(expected)}, but found ${inspect(found)}.`);
}

export function dollars(cents: number): string {
  return (cents / 100).toLocaleString('en-US', { style: 'currency', currency: 'USD' });
}
