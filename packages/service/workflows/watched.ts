/** A promise that knows whether anything has waited for it. Its rejection is never reported as unhandled. */
export class Watched<T> extends Promise<T> {
  static override readonly [Symbol.species] = Promise;
  wasAwaited = false;

  static of<T>(promise: Promise<T>, onRejected: (watched: Watched<T>, error: unknown) => void): Watched<T> {
    const watched = new Watched<T>((resolve, reject) => void promise.then(resolve, reject));
    void Promise.prototype.then.call(watched, undefined, (error) => onRejected(watched, error));
    return watched;
  }

  override then<Fulfilled = T, Rejected = never>(
    onFulfilled?: ((value: T) => Fulfilled | PromiseLike<Fulfilled>) | null,
    onRejected?: ((reason: unknown) => Rejected | PromiseLike<Rejected>) | null,
  ): Promise<Fulfilled | Rejected> {
    this.wasAwaited = true;
    return super.then(onFulfilled, onRejected);
  }
}
