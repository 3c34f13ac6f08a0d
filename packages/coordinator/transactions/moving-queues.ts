/** When a run of each step last ended, here or on another coordinator. Steps are not stuck while their queue moves. */
export class MovingQueues {
  /** By target, and by the log's clock. */
  readonly #movedMs = new Map<string, number>();

  readonly movedMs = (target: string): number | undefined => this.#movedMs.get(target);

  note(target: string, atMs: number): void {
    if (atMs > (this.#movedMs.get(target) ?? -Infinity)) this.#movedMs.set(target, atMs);
  }
}
