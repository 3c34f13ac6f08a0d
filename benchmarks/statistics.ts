export interface Spread {
  readonly median: number;
  readonly min: number;
  readonly max: number;
}

/** Interpolates between the two nearest values. */
export function quantile(values: readonly number[], fraction: number): number {
  const sorted = Float64Array.from(values).sort();
  const place = (sorted.length - 1) * fraction;
  const [below = NaN, above = NaN] = [sorted[Math.floor(place)], sorted[Math.ceil(place)]];
  return below + (above - below) * (place % 1);
}

export function median(values: readonly number[]): number {
  return quantile(values, 0.5);
}

export function spreadOf(values: readonly number[]): Spread {
  return { median: median(values), min: Math.min(...values), max: Math.max(...values) };
}

/** Starts each repeat with another item, so that none always follows the same one. */
export function inTurn<T>(items: readonly T[], repeat: number): T[] {
  const first = repeat % items.length;
  return [...items.slice(first), ...items.slice(0, first)];
}
