import type { Knex } from 'knex';
import { invalid, quote } from '../../kit/checks.js';
import { messageOf, TercetError } from '../../kit/errors.js';
import { isTransactionId } from '../../model/ids.js';
import type { MessageTransport, TransportConnection } from '../../model/message/transport.js';
import {
  checkFlag,
  checkFunction,
  checkOptionNames,
  type Gate,
  Gates,
  internalsOf,
  limitsIn,
  type Storage,
  type Tercet,
  traced,
} from '../../service/extension.js';
import { dialectNamed } from '../../sql/dialects.js';
import { classifyFailure } from '../../sql/failures.js';
import { migrate, missingTables } from '../../sql/migrator.js';
import { coordinatorTransport } from './coordinator-transport.js';
import { Dependant } from '../dependant.js';
import {
  type DeadMessage,
  dropTopic,
  type FailingMessage,
  listDead,
  listFailing,
  listWaiting,
  repair,
  type WaitingMessage,
} from './inbox/dead.js';
import { ensureTopicIndex } from './inbox/topic-index.js';
import { InboxTable } from './inbox/table.js';
import type { Message, Subscriber } from './message.js';
import { type CompletedMessage, type HistoryOptions, listHistory } from './outbox/history.js';
import { giveUp, listOutbox, type OutboxMessage, type OutboxOptions } from './outbox/pending.js';
import { checkPublishOptions, checkUserTopic, encodePublication, type PublishOptions } from './outbox/publish.js';
import { OutboxTable } from './outbox/table.js';
import { checkPageOptions, type Page, type PageOptions } from './paging.js';
import { BUS_TABLES } from './schema.js';
import { type BusDependencies, RunningBus } from './running-bus.js';
import { type BusSettings, resolveSettings, SETTING_NAMES } from './settings.js';
import { BusStore } from './store.js';
import { checkSubscribeOptions, settingsOf, type SubscribeOptions, type TopicSubscription } from './subscription.js';
import { publishSpan, withTraceparent } from '../tracing.js';

/** The options of `new Bus()`. */
export interface BusOptions extends Partial<BusSettings> {
  /** A broker. By default messages travel through the coordinator. */
  transport?: MessageTransport;
  /** Listens for receipts, and asks for them with every message that does not say otherwise. Default false. */
  receipts?: boolean;
  /**
   * For another program's event whose `time` is older than what the inbox has purged. `'dead'`, the default, keeps it
   * for you to judge, since it may be a duplicate. `'run'` goes by the broker's timestamp instead, if there is one: an
   * event that its producer sends again after `retentionMs` then takes effect twice.
   */
  lateEvents?: 'dead' | 'run';
}

/**
 * Reliable messages for one service: if the publisher's transaction commits, each subscribing service acts on the
 * message exactly once in its own database.
 *
 * @example
 * const bus = new Bus(tercet);
 * bus.subscribe('order.paid', async (tx, message) => { await tx('shipment').insert(message.body); });
 * await bus.start();
 * await db.transaction((tx) => bus.publish(tx, 'order.paid', { order }, { key: order }));
 */
export class Bus<Tx = Knex.Transaction> {
  readonly #subscribers = new Map<string, TopicSubscription<Tx>>();
  readonly #dependencies: BusDependencies<Tx>;
  readonly #store: BusStore;
  readonly #storage: Storage<Tx>;
  readonly #transport: MessageTransport | undefined;
  readonly #createTables: boolean;
  readonly #dependant: Dependant<RunningBus<Tx>>;

  /** @throws `INVALID_ARGUMENT` for a bad option, or if `tercet` has no `db`. */
  constructor(tercet: Tercet<Tx>, options: BusOptions = {}) {
    const { service, storage, createTables } = internalsOf(tercet);
    checkOptionNames('new Bus()', options, ['transport', 'receipts', 'lateEvents', ...SETTING_NAMES]);
    const { transport, receipts = false, lateEvents = 'dead' } = options;
    checkFlag('receipts', receipts);
    if (!['dead', 'run'].includes(lateEvents)) throw invalid('lateEvents', lateEvents, "'dead' or 'run'");
    if (transport !== undefined && typeof transport?.connect !== 'function') {
      // Not quoted: a broker's URL holds a password.
      throw invalid('transport', typeof transport, "a broker's transport, as from 'tercet/rabbitmq'");
    }
    if (!storage) {
      const message = `${service.name} has no database, and a bus needs one for its outbox and inbox. Give new Tercet() a db.`;
      throw new TercetError('INVALID_ARGUMENT', message);
    }
    const { runner } = storage;
    const dialect = service.hooks.busDialect(dialectNamed(runner.database.dialect));
    this.#store = new BusStore(service.name, runner, service.environment, dialect, 'outbox');
    this.#storage = storage;
    this.#transport = transport;
    this.#createTables = createTables;
    this.#dependant = new Dependant(service, { open: () => this.#open(), close: (running) => running.stop() });
    this.#dependencies = {
      service,
      runner,
      receipts,
      lateEvents,
      settings: resolveSettings(options),
      outbox: new OutboxTable(this.#store),
      inbox: new InboxTable(new BusStore(service.name, runner, service.environment, dialect, 'inbox')),
      subscribers: this.#subscribers,
      gates: new Gates(service, storage, createTables),
      causes: new WeakMap(),
    };
  }

  /**
   * Has this service handle a topic. Whichever instance takes a message, the subscriber's writes to `tx` commit once.
   *
   * @throws `INVALID_ARGUMENT` for a bad topic or option, a topic that already has a subscriber, or a bus that is started.
   */
  subscribe<Body = unknown>(
    topic: string,
    subscriber: Subscriber<Tx, Body>,
    options: SubscribeOptions<Body> = {},
  ): void {
    checkUserTopic(topic);
    checkFunction('The second argument of bus.subscribe()', subscriber);
    checkSubscribeOptions('bus.subscribe()', options);
    if (this.#dependant.isInUse) {
      throw new TercetError('INVALID_ARGUMENT', `Subscribe to ${quote(topic)} before bus.start(), not after it.`);
    }
    if (this.#subscribers.has(topic)) {
      const message = `${quote(topic)} already has a subscriber, and a service gets each message once. Do all the work in one.`;
      throw new TercetError('INVALID_ARGUMENT', message);
    }
    const settings = settingsOf(options, this.#dependencies.settings);
    this.#subscribers.set(topic, {
      subscriber: subscriber as Subscriber<Tx>,
      settings,
      gate: this.#gateFor(topic, options),
    });
  }

  /**
   * Ends the whole service's subscription to a topic whose subscriber has been removed, on any transport. It drops the
   * topic's messages from the inbox, which lets their keys go on, and resolves to their number. It is safe to repeat.
   *
   * @throws `INVALID_ARGUMENT` if this bus has a subscriber for the topic, `UNAVAILABLE` if the transport is away.
   */
  async unsubscribe(topic: string): Promise<number> {
    checkUserTopic(topic);
    if (this.#subscribers.has(topic)) {
      const message = `${quote(topic)} still has a subscriber here. Remove it from every instance, and then unsubscribe.`;
      throw new TercetError('INVALID_ARGUMENT', message);
    }
    const { service, inbox } = this.#dependencies;
    return await service.context.run(undefined, async () => {
      const connection = await this.#connect();
      try {
        await connection.unsubscribe?.(topic);
      } finally {
        await connection.close();
      }
      const dropped = await dropTopic(inbox, topic);
      service.environment.logger.warn({ topic, dropped }, 'a subscription was ended');
      this.#running?.scheduler.queue.wake('new');
      return dropped;
    });
  }

  /**
   * Writes a message to the outbox in `tx`, and resolves to its id. It is sent if and only if `tx` commits. This bus
   * need not be started, as long as the tables exist and another instance's is.
   *
   * @throws before any effect: `NO_TRANSACTION` or `TRANSACTION_CLOSED` unless `tx` is a live transaction,
   * `INVALID_ARGUMENT` for one on another database or a bad topic, body or option, `LIMIT_EXCEEDED` for a large body.
   */
  async publish(tx: Tx, topic: string, body: unknown, options: PublishOptions = {}): Promise<string> {
    const { service, runner, outbox } = this.#dependencies;
    const adopted = runner.database.adopt?.(tx);
    if (!adopted) throw new TercetError('INVALID_ARGUMENT', 'This database adapter cannot publish: it has no adopt().');
    checkUserTopic(topic);
    checkPublishOptions(options);
    const id = await traced(publishSpan(topic, service.context.transactionId), async () => {
      const publication = encodePublication(this.#store, service.codec, topic, body, this.#withDefaults(options));
      try {
        await outbox.insert(await this.#store.borrow(adopted), publication);
      } catch (error) {
        if (classifyFailure(error) !== 'missingTable') throw error;
        throw missingTables(BUS_TABLES, this.#store.dialect, error);
      }
      return publication.id;
    });
    adopted.afterCommit(() => service.context.run(undefined, () => this.#running?.relay.queue.wake('new')));
    return id;
  }

  /**
   * Sets up the tables, connects, and resolves once the subscriptions are durable. Call it after `tercet.start()`.
   *
   * @throws `UNAVAILABLE` if Tercet is not running, or the database or the broker is not there.
   */
  start(): Promise<void> {
    return this.#dependant.start();
  }

  /**
   * Waits up to Tercet's `drainMs` for sends and subscribers in progress, and disconnects. `tercet.stop()` does this
   * too. It is safe to repeat, and the bus can be started again.
   */
  stop(): Promise<void> {
    return this.#dependant.stop();
  }

  /** The messages that this service has given up on. Each holds up the later ones of its key. */
  async dead(options: PageOptions = {}): Promise<Page<DeadMessage>> {
    checkPageOptions('bus.dead()', options);
    return await listDead(this.#dependencies.inbox, options);
  }

  /** The messages that are waiting for another attempt, with the reason. Each holds up the later ones of its key. */
  async failing(options: PageOptions = {}): Promise<Page<FailingMessage>> {
    checkPageOptions('bus.failing()', options);
    return await listFailing(this.#dependencies.inbox, options);
  }

  /** The messages that are waiting for a place within their subscribers' limits. Each holds up the later ones of its key. */
  async waiting(options: PageOptions = {}): Promise<Page<WaitingMessage>> {
    checkPageOptions('bus.waiting()', options);
    return await listWaiting(this.#dependencies.inbox, options);
  }

  /** Runs a dead or failing message now, with a fresh start, in its place in its key's order. Else `NOT_FOUND`. */
  async resend(ref: string): Promise<void> {
    await this.#repair(ref, 'resend');
  }

  /** Drops a dead or failing message for good, and lets its key go on. No receipt is sent. Else `NOT_FOUND`. */
  async discard(ref: string): Promise<void> {
    await this.#repair(ref, 'discard');
  }

  /** The messages that this service has published and that are unsent, delayed or awaiting receipts. */
  async outbox(options: OutboxOptions = {}): Promise<Page<OutboxMessage>> {
    checkPageOptions('bus.outbox()', options, ['id']);
    if (options.id !== undefined) checkMessageId(options.id);
    return await listOutbox(this.#dependencies.outbox, options);
  }

  /**
   * Stops sending a message, lets its key go on, and resolves to the message. A copy that has been sent, or is being
   * sent at that moment, is not recalled.
   *
   * @throws `NOT_FOUND` unless it is in the outbox.
   */
  async giveUp(id: string): Promise<OutboxMessage> {
    checkMessageId(id);
    const { outbox, service } = this.#dependencies;
    const message = await giveUp(outbox, id);
    const { topic, sends, awaiting } = message;
    service.environment.logger.warn({ topic, messageId: id, sends, awaiting }, 'a message was given up');
    service.context.run(undefined, () => this.#running?.relay.queue.wake('new'));
    return message;
  }

  /** The messages that this service published with receipts and that have all of them, for `retentionMs`. */
  async history(options: HistoryOptions = {}): Promise<Page<CompletedMessage>> {
    checkPageOptions('bus.history()', options, ['id']);
    if (options.id !== undefined) checkMessageId(options.id);
    return await listHistory(this.#dependencies.outbox, this.#dependencies.service.codec, options);
  }

  #gateFor(topic: string, options: SubscribeOptions): Gate<[Message]> | undefined {
    const { gates, inbox, settings } = this.#dependencies;
    const name = `the subscriber of ${topic}`;
    const limits = limitsIn(name, options);
    const recall = async (line: string, count: number): Promise<number> => {
      const found = await inbox.store.run((sql) => inbox.recallLine(sql, topic, line, count));
      if (found > 0) this.#running?.scheduler.queue.wake('retry');
      return found;
    };
    return limits && gates.add({ name, limits, leaseMs: settings.leaseMs, parking: { canRecall: () => true, recall } });
  }

  #withDefaults(options: PublishOptions): PublishOptions {
    const { service, causes, receipts } = this.#dependencies;
    if (options.receipts && !receipts) {
      const message = 'This bus does not listen for receipts. Make it with new Bus(tercet, { receipts: true }).';
      throw new TercetError('INVALID_ARGUMENT', message);
    }
    const { frame, transactionId } = service.context;
    const cause = causes.get(frame);
    return {
      ...options,
      receipts: options.receipts ?? receipts,
      correlationId: options.correlationId ?? cause?.correlationId ?? cause?.id ?? transactionId,
      causationId: options.causationId ?? cause?.id,
      extensions: withTraceparent(options.extensions),
    };
  }

  async #repair(ref: string, action: 'resend' | 'discard'): Promise<void> {
    const { inbox, service } = this.#dependencies;
    await repair(inbox, ref, action);
    service.context.run(undefined, () => this.#running?.scheduler.queue.wake(action === 'resend' ? 'retry' : 'new'));
  }

  get #running(): RunningBus<Tx> | undefined {
    return this.#dependant.running;
  }

  #connect(): Promise<TransportConnection> {
    const { name, link, environment } = this.#dependencies.service;
    return (this.#transport ?? coordinatorTransport(link)).connect({ service: name, environment });
  }

  #lendOutbox(): void {
    const { service } = this.#dependencies;
    service.outbox = {
      database: this.#storage.identity,
      checkTopic: checkUserTopic,
      publish: (...publication) => this.publish(...publication),
    };
    service.link.announce();
  }

  async #open(): Promise<RunningBus<Tx>> {
    const { name, link } = this.#dependencies.service;
    if (!this.#transport && !link.hasCoordinator) {
      const message = `Messages from ${name} have no way to travel. Give new Tercet() a coordinator, or new Bus() a transport.`;
      throw new TercetError('INVALID_ARGUMENT', message);
    }
    const store = this.#store;
    await migrate(BUS_TABLES, {
      dialect: store.dialect,
      createTables: this.#createTables,
      run: (work) => store.run(work),
    }).catch((error: unknown) => {
      if (error instanceof TercetError) throw error;
      const message = `The bus could not set up its tables in ${name}'s database: ${messageOf(error)}. If this account may not create tables, run busDdl() in a migration and set createTables: false.`;
      throw new TercetError('UNAVAILABLE', message, { cause: error });
    });
    const { inbox, subscribers, gates } = this.#dependencies;
    await gates.prepare();
    // With one topic there is nothing to pass over.
    if (subscribers.size > 1) inbox.hasTopicIndex = await ensureTopicIndex(inbox.store, this.#createTables);
    // Before any subscriber runs, since one may start a transaction with onSettled.
    this.#lendOutbox();
    const connection = await this.#connect();
    const running = new RunningBus(this.#dependencies, connection, this.#storage.identity);
    try {
      await running.start();
    } catch (error) {
      await connection.close();
      throw error;
    }
    return running;
  }
}

function checkMessageId(id: unknown): void {
  if (!isTransactionId(id)) throw invalid('id', id, "a message's id");
}
