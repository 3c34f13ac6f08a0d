import type { Knex } from 'knex';
import { settlesWithin } from '../../../core/environment.js';
import { systemClock } from '../../../core/system.js';
import { ignore } from './driver.js';

/** How long a rollback or a kill may take before its connection is given up. */
export const CLEANUP_WAIT_MS = 5_000;

/** The default of knex, pg and mysql2 alike. */
const DEFAULT_POOL_SIZE = 10;

/** A driver's own pool, which knex can be given in place of connection settings. */
interface NativePool {
  options?: { max?: number };
  config?: { connectionLimit?: number };
  pool?: NativePool;
}

/** The part of a knex client that is used here. */
interface PoolClient {
  readonly pool?: { max?: number };
  readonly config: { connectionPool?: NativePool };
  acquireConnection(): Promise<object>;
  releaseConnection(connection: object): Promise<void>;
  acquireRawConnection(): Promise<object>;
  destroyRawConnection(connection: object): Promise<void>;
}

/** The user's pool. */
export class Pool {
  readonly size: number;
  readonly #client: PoolClient;

  constructor(db: Knex) {
    this.#client = db.client as PoolClient;
    const native = this.#client.config.connectionPool;
    const nativeSize = native?.options?.max ?? (native?.pool ?? native)?.config?.connectionLimit;
    this.size = this.#client.pool?.max || nativeSize || DEFAULT_POOL_SIZE;
  }

  acquire(): Promise<object> {
    return this.#client.acquireConnection();
  }

  release(connection: object): void {
    void this.#client.releaseConnection(connection);
  }

  /** Frees the connection's place. The pool never hands it out again. */
  discard(connection: object): void {
    this.release(Object.assign(connection, { __knex__disposed: 'closed by Tercet to end its transaction' }));
  }

  /** Best effort, on a connection outside the pool, which may be full of statements that wait for this one. */
  async onSideConnection(
    use: (connection: object) => Promise<void>,
    sever: (connection: object) => void,
  ): Promise<void> {
    // Given a ready-made pool, knex has no settings with which to connect.
    const pooled = this.#client.config.connectionPool !== undefined;
    const connection = await (pooled ? this.acquire() : this.#client.acquireRawConnection());
    const answered = await settlesWithin(systemClock, CLEANUP_WAIT_MS, use(connection));
    if (!answered) sever(connection);
    if (!pooled) await this.#client.destroyRawConnection(connection).catch(ignore);
    else if (answered) this.release(connection);
    else this.discard(connection);
  }
}
