type Method = (...args: unknown[]) => unknown;

/**
 * Runs `call`. The first statement that it sends to one of `connections`, before it returns, goes to `targetFor` that
 * connection instead.
 */
export type Divert = <T>(connections: readonly object[], targetFor: (connection: object) => object, call: () => T) => T;

/** For a library that keeps the driver's connections in private fields. `method` is how it sends a statement. */
export function diverter(method: string): Divert {
  return (connections, targetFor, call) => {
    const saved = connections.map((each) => [each, Object.getOwnPropertyDescriptor(each, method)] as const);
    const restore = (): void => {
      for (const [connection, own] of saved.splice(0)) {
        if (own) Object.defineProperty(connection, method, own);
        else Reflect.deleteProperty(connection, method);
      }
    };
    for (const connection of connections) {
      const diverted: Method = (...args) => {
        restore();
        const target = targetFor(connection);
        return (Reflect.get(target, method) as Method).apply(target, args);
      };
      Object.defineProperty(connection, method, { value: diverted, configurable: true, writable: true });
    }
    try {
      return call();
    } finally {
      restore();
    }
  };
}
