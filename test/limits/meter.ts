/** Measures handlers as a user would, from inside them. */
export class Meter {
  readonly startsMs: number[] = [];
  running = 0;
  peak = 0;
  ended = 0;

  async run<T>(handler: () => T | Promise<T>): Promise<T> {
    this.startsMs.push(Date.now());
    this.peak = Math.max(this.peak, ++this.running);
    try {
      return await handler();
    } finally {
      this.running--;
      this.ended++;
    }
  }

  mostStartsIn(windowMs: number): number {
    const { startsMs } = this;
    return Math.max(
      ...startsMs.map((fromMs) => startsMs.filter((ms) => ms >= fromMs && ms < fromMs + windowMs).length),
    );
  }
}

export function times<T>(count: number, make: (index: number) => T): T[] {
  return Array.from({ length: count }, (_, index) => make(index));
}
