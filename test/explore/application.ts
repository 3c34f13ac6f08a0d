// What a world's scripts are written against: Tercet's public API, with a note of each thing that the application sees.
import { TercetError } from '../../packages/kit/errors.js';
import type { PrepareOptions, Tercet, TransactionOptions } from '../../packages/service/index.js';
import { internalsOf } from '../../packages/service/internals.js';
import type { Effect, Tx } from './database.js';
import type { Fact, Receipt, Told } from './facts.js';

/** The items that some code has reserved. */
export type Items = readonly string[];

type Seen<F = Fact> = F extends Fact ? Omit<F, 'task'> : never;

export interface Surroundings {
  note(fact: Seen): void;
  /** Sends a request that the script of this name serves. */
  send(script: string, headers: Record<string, string>): Promise<Items>;
  /** Starts the script of this name, and does not wait for it. */
  launch(script: string): void;
}

/** A refusal, a failed call or the database's error: one that is not Tercet's. */
export class OwnError extends Error {}

export class Application {
  readonly tercet: Tercet<Tx>;
  readonly launch: Surroundings['launch'];
  /** Whether this is a later delivery of a call than its first. */
  isRedelivery = false;
  readonly #surroundings: Surroundings;
  readonly #reserve: (item: string) => Promise<string>;

  constructor(tercet: Tercet<Tx>, surroundings: Surroundings) {
    this.tercet = tercet;
    this.launch = (script) => surroundings.launch(script);
    this.#surroundings = surroundings;
    const write = (tx: Tx, phase: Effect['phase'], item: string): string => {
      tx.write({ transactionId: tercet.transactionId!, phase, item, value: tercet.branch.decision });
      return item;
    };
    // A confirm goes by its try's result and a cancel by the arguments, so that both must arrive as they left.
    this.#reserve = tercet.action('reserve', {
      try: (tx, item: string) => write(tx, 'try', item),
      confirm: (tx) => write(tx, 'confirm', String(tercet.branch.result)),
      cancel: (tx, item) => write(tx, 'cancel', item),
    });
    // In the place of a bus, whose outbox is likewise a table that commits with the local transaction.
    const { service, storage } = internalsOf(tercet);
    service.outbox = {
      get database() {
        return storage!.identity;
      },
      checkTopic() {},
      publish: (tx, topic, _body, { correlationId }) =>
        Promise.resolve(tx.write({ transactionId: correlationId, phase: 'notice', item: topic })),
    };
  }

  /** Calls the service's one action. */
  async reserve(item: string): Promise<Items> {
    await this.#reserve(item);
    return [item];
  }

  refuse(): never {
    throw new OwnError('Refused.');
  }

  call(script: string): Promise<Items> {
    return this.tercet.call((headers) => this.#surroundings.send(script, headers));
  }

  /** Resolves to nothing if the attempt failed. */
  async attempt(body: () => Promise<Items>): Promise<Items | undefined> {
    let thrown: unknown;
    try {
      return await this.tercet.attempt(() =>
        body().catch((error: unknown) => Promise.reject((thrown = error as Error))),
      );
    } catch (error) {
      if (error !== thrown) throw error;
      const transactionId = this.tercet.transactionId!;
      this.#surroundings.note({ saw: 'attempt failed', transactionId });
      return undefined;
    }
  }

  async transaction(body: () => Promise<Items>, options: TransactionOptions = {}): Promise<Told<Receipt>> {
    const told = await toldBy(this.tercet.transaction(() => this.#run(body, options), options));
    const until = options.wait ?? 'decided';
    this.#surroundings.note({ saw: 'transaction ended', until, fingerprint: options.fingerprint, told });
    return told;
  }

  async prepare(body: () => Promise<Items>, options: PrepareOptions): Promise<Told<Receipt>> {
    const told = await toldBy(
      this.tercet.prepare(() => this.#run(body, options), options).then(({ result }) => result),
    );
    this.#surroundings.note({ saw: 'transaction ended', until: 'prepared', told });
    return told;
  }

  async confirm(key: string, value?: unknown): Promise<void> {
    const told = await toldBy(this.tercet.confirm({ key }, { wait: 'decided', value }).then(idOf));
    this.#surroundings.note({ saw: 'decision ended', decision: 'confirm', value, told });
  }

  async cancel(key: string): Promise<void> {
    const told = await toldBy(this.tercet.cancel({ key }, { wait: 'decided' }).then(idOf));
    this.#surroundings.note({ saw: 'decision ended', decision: 'cancel', told });
  }

  async extend(key: string, holdMs: number): Promise<void> {
    const extended = this.tercet.extend({ key }, { holdMs });
    const told = await toldBy(extended.then((hold) => ({ transactionId: idOf(hold), expiresMs: +hold.expiresAt })));
    this.#surroundings.note({ saw: 'extend ended', told });
  }

  async status(transactionId: string): Promise<void> {
    const told = await toldBy(this.tercet.status(transactionId));
    if ('value' in told) this.#surroundings.note({ saw: 'status', transactionId, status: told.value?.status });
  }

  async #run(body: () => Promise<Items>, options: TransactionOptions): Promise<Receipt> {
    const { key, retryCancelled: mayRetry, onSettled } = options;
    const transactionId = this.tercet.transactionId!;
    this.#surroundings.note({ saw: 'body began', transactionId, key, mayRetry, wantsNotice: onSettled && true });
    const receipt = { transactionId, items: await body() };
    this.#surroundings.note({ saw: 'body returned', ...receipt });
    return receipt;
  }
}

function idOf({ transactionId }: { transactionId: string }): string {
  return transactionId;
}

export async function toldBy<T>(call: Promise<T>): Promise<Told<T>> {
  try {
    return { value: await call };
  } catch (error) {
    if (error instanceof TercetError) return { code: error.code };
    if (error instanceof OwnError) return { code: 'its own error' };
    throw error;
  }
}
