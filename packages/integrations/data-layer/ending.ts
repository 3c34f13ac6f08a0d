/** The end of a transaction that the application began, for libraries that do not announce it. */
export class Ending {
  #open = true;
  readonly #callbacks: (() => void)[] = [];

  readonly isOpen = (): boolean => this.#open;

  readonly afterCommit = (callback: () => void): void => void this.#callbacks.push(callback);

  /** Its commit or rollback is about to be sent. */
  close(): void {
    this.#open = false;
  }

  /** Closes it, and calls back once `end` is done. A hint after a rollback is harmless. */
  async during<T>(end: () => Promise<T>): Promise<T> {
    this.close();
    const result = await end();
    for (const callback of this.#callbacks.splice(0)) callback();
    return result;
  }
}

type Send = (statement: never, ...rest: unknown[]) => Promise<unknown>;

const END = /^(?:commit|rollback)$/i;

const watched = new WeakMap<object, { current: Ending }>();

/** The ending of the transaction that is open on `sender`, as seen in the statements that pass its `method`. */
export function endingOn(sender: object, method: string, sqlOf: (statement: never) => string): Ending {
  const known = watched.get(sender);
  if (known) return known.current;
  const watch = { current: new Ending() };
  watched.set(sender, watch);
  const send = (Reflect.get(sender, method) as Send).bind(sender);
  const watching: Send = (statement, ...rest) => {
    if (!END.test(sqlOf(statement))) return send(statement, ...rest);
    const ending = watch.current;
    watch.current = new Ending();
    return ending.during(() => send(statement, ...rest));
  };
  Reflect.set(sender, method, watching);
  return watch.current;
}
