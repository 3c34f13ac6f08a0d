import { transportAt } from '../brokers/index.js';
import { invalid } from '../core/checks.js';
import type { Environment, Logger } from '../core/environment.js';
import { TercetError } from '../core/errors.js';
import type { CoordinatorFrame, ParticipantFrame } from '../core/messages.js';
import type { MessageTransport } from '../core/messaging/transport.js';
import { systemEnvironment } from '../core/system.js';
import type { Channel, Receiver, Transport } from '../core/transport.js';
import type { Address } from '../protocol/address.js';
import { Engine } from './engine.js';
import { listenAddress, type Listener } from './listener.js';
import { describeStore, logAt } from './log/index.js';
import { resolveSettings, type Settings } from './settings.js';

/** @internal */
export const DEFAULT_STORE = 'sqlite:tercet.db';

export interface CoordinatorOptions extends Partial<Settings> {
  /** Where the log is: `sqlite:PATH`, `mysql://…` or `postgres://…`. By default `sqlite:tercet.db`. */
  store?: string;
  /** Where the message service sends: a broker's URL, or a transport. By default, the coordinator's own queues. */
  broker?: string | MessageTransport;
  /** Serves gRPC on this `host:port`, for services in other processes. Without it no port is opened. */
  listen?: string;
  /** Allows `listen` beyond loopback, although there is no authentication. */
  insecure?: boolean;
  /** A pino logger, or anything with its `info`, `warn` and `error`. By default warnings and errors go to stderr. */
  logger?: Logger;
}

/**
 * A coordinator inside this process. The constructor opens nothing, and throws `INVALID_ARGUMENT` for a bad option.
 *
 * @example
 * const coordinator = new Coordinator({ store: 'sqlite:tercet.db' });
 * await coordinator.start();
 * const tercet = new Tercet({ service: 'bank-a', coordinator, db });
 */
export class Coordinator implements Transport {
  /** Not for direct use: `Tercet` names the coordinator with it in messages. */
  readonly label: string;
  readonly #listen: Address | undefined;
  readonly #environment: Environment;
  readonly #newEngine: () => Engine;
  #engine: Engine;
  #listener: Listener | undefined;
  #running = false;
  #lastChange: Promise<unknown> = Promise.resolve();

  constructor({ store = DEFAULT_STORE, broker, listen, insecure, logger, ...given }: CoordinatorOptions = {}) {
    const settings = resolveSettings(given);
    // A misspelt `store` would otherwise put the log in the default place.
    const unknown = Object.keys(given).find((name) => !Object.hasOwn(settings, name));
    if (unknown !== undefined) {
      const known = ['store', 'broker', 'listen', 'insecure', 'logger', ...Object.keys(settings)].join(', ');
      throw new TercetError('INVALID_ARGUMENT', `Coordinator has no option "${unknown}". It takes ${known}.`);
    }
    this.#listen = listen === undefined ? undefined : listenAddress(listen, insecure);
    this.#environment = systemEnvironment(logger);
    const transport = brokerFrom(broker);
    this.#newEngine = () => new Engine(logAt(store), settings, this.#environment, transport);
    this.#engine = this.#newEngine();
    this.label = `embedded (${describeStore(store)})`;
  }

  /** The `host:port` that it is listening on, with the real port if `listen` asked for 0. */
  get address(): string | undefined {
    return this.#listener?.address;
  }

  /** @internal */
  get ready(): boolean {
    return this.#engine.ready;
  }

  /** Opens the port and the log, and starts recovery. If that fails nothing is left open, and it can be tried again. */
  start(): Promise<void> {
    return this.#inTurn(async () => {
      if (this.#running) return;
      this.#running = true;
      try {
        // The port comes first, so that a start that fails on it has created no store.
        if (this.#listen) {
          const { serveGrpc } = await import('./grpc/server.js');
          this.#listener = await serveGrpc(this.#engine, this.#listen, this.#environment);
        }
        await this.#engine.start();
      } catch (error) {
        // The first failure is the one to report.
        await this.#shutDown().catch(() => {});
        throw error;
      }
    });
  }

  /** Lets work in flight finish, for up to `drainMs`, then closes the log and the port. What is left stays in the log. */
  stop(): Promise<void> {
    return this.#inTurn(() => this.#shutDown());
  }

  /** Not for direct use: `Tercet` calls it when given this coordinator. */
  connect(receiver: Receiver<CoordinatorFrame>): Channel<ParticipantFrame> {
    return this.#engine.connect(receiver);
  }

  async #shutDown(): Promise<void> {
    if (!this.#running) return;
    try {
      await this.#engine.stop();
    } finally {
      await this.#listener?.close();
      this.#listener = undefined;
      this.#engine = this.#newEngine();
      this.#running = false;
    }
  }

  #inTurn(change: () => Promise<void>): Promise<void> {
    const done = this.#lastChange.then(change);
    this.#lastChange = done.catch(() => {});
    return done;
  }
}

function brokerFrom(broker: CoordinatorOptions['broker']): MessageTransport | undefined {
  if (typeof broker === 'string') return transportAt(broker);
  if (broker === undefined || typeof broker?.connect === 'function') return broker;
  throw invalid('The broker option', broker, 'a URL or a transport');
}
