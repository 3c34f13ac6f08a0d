// One life of one instance of a service: it publishes and subscribes as its plan says, and tells the oracle.
import { hasCode } from '../../../packages/kit/errors.js';
import { Bus, type BusOptions, type Message, MessageService } from '../../../packages/messaging/index.js';
import type { Database } from '../../../packages/service/database/port.js';
import { PermanentError, type Tercet } from '../../../packages/service/index.js';
import type { LimitOracle } from '../limit-oracle.js';
import type { Process } from '../scheduler.js';
import { SimulatedError, type World } from '../world.js';
import type { Tx } from './database.js';
import type { Handling, MessageOracle } from './oracle.js';
import { type MessagePlan, Parcel, type Publication } from './plan.js';

const OWN_WAITS = { connectionWaitMs: 500, lockWaitMs: 1_000 };

export interface Stage {
  readonly world: World;
  readonly oracle: MessageOracle;
  readonly limits: LimitOracle | undefined;
  /** The prepared messages whose transactions may yet commit, which is what the application's own check-back knows. */
  readonly undecided: Map<string, () => boolean>;
}

export interface Parts {
  readonly service: string;
  readonly process: Process;
  readonly tercet: Tercet<Tx>;
  readonly db: Database<Tx>;
  readonly busOptions: BusOptions;
  readonly topics: readonly string[];
  readonly knowsParcels: boolean;
  readonly hasCheckBack: boolean;
}

export class Application {
  readonly process: Process;
  readonly tercet: Tercet<Tx>;
  readonly bus: Bus<Tx>;
  readonly messages: MessageService<Tx>;
  readonly #stage: Stage;
  readonly #service: string;
  readonly #db: Database<Tx>;
  readonly #knowsParcels: boolean;
  #culprit: Handling | undefined;

  constructor(stage: Stage, { service, process, tercet, db, busOptions, topics, knowsParcels, hasCheckBack }: Parts) {
    this.#stage = stage;
    this.#service = service;
    this.#db = db;
    this.#knowsParcels = knowsParcels;
    process.onDeath.push(() => stage.oracle.processEnded(service, this.#culprit));
    this.process = process;
    this.tercet = tercet;
    this.bus = new Bus(tercet, busOptions);
    for (const topic of topics) this.#subscribe(topic);
    this.messages = new MessageService(tercet, hasCheckBack ? { checkBack: ({ id }) => this.#checkBack(id) } : {});
  }

  /** Runs work that the end of the run waits for. Any call may fail under faults, so its error is only traced. */
  task(work: () => Promise<unknown>): void {
    const { process } = this;
    process.tasks++;
    process.receive(() => {
      void work()
        .catch((error: unknown) => process.alive && this.#stage.world.trace?.(process.name, `TOLD ${String(error)}`))
        .finally(() => process.tasks--);
    });
  }

  async publish(publication: Publication): Promise<void> {
    const { by, messages } = publication;
    if (by === 'marker') return this.#publishMarked(publication, messages[0]!);
    if (by === 'check-back') return this.#publishChecked(publication, messages[0]!);
    await this.#db.transaction(async ({ tx }) => {
      for (const message of messages) await this.#toOutbox(tx, message);
      await this.#finish(publication);
    }, OWN_WAITS);
  }

  async #toOutbox(tx: Tx, plan: MessagePlan): Promise<void> {
    const { topic, number, key, delayMs, receipts, required: requiredSubscribers } = plan;
    const atMs = this.#stage.world.scheduler.nowMs;
    const body = this.#knowsParcels && number % 2 === 1 ? new Parcel(number) : number;
    const id = await this.bus.publish(tx, topic, body, { key, delayMs, receipts, requiredSubscribers });
    const { conducts, ...shown } = plan;
    this.#stage.world.trace?.(this.process.name, `publishes ${id} ${JSON.stringify(shown)}`);
    this.#stage.oracle.published(tx, id, plan, atMs);
  }

  async #publishMarked(publication: Publication, plan: MessagePlan): Promise<void> {
    const { world, oracle } = this.#stage;
    const atMs = world.scheduler.nowMs;
    let id: string | undefined;
    try {
      await this.messages.transaction({ queue: plan.topic, body: plan.number }, (tx, messageId) => {
        oracle.published(tx, (id = messageId), plan, atMs);
        return this.#finish(publication);
      });
    } catch (error) {
      if (!this.process.alive) return;
      if (hasCode(error, 'TRANSACTION_CANCELLED')) world.saw('check-back shut out its transaction');
      if (hasCode(error, 'OUTCOME_UNKNOWN')) world.saw('producer told OUTCOME_UNKNOWN');
      else if (id !== undefined) oracle.producerTold(id, 'failure');
      throw error;
    }
    if (this.process.alive) oracle.producerTold(id ?? 'A message whose work never ran', 'success');
  }

  async #publishChecked(publication: Publication, plan: MessagePlan): Promise<void> {
    const { world, oracle, undecided } = this.#stage;
    const atMs = world.scheduler.nowMs;
    const id = `own-${plan.number}`;
    undecided.set(id, () => this.process.alive);
    try {
      await this.messages.prepare({ id, queue: plan.topic, body: plan.number });
    } catch (error) {
      undecided.delete(id);
      throw error;
    }
    await this.#db.transaction(({ tx }) => {
      undecided.set(id, () => true);
      tx.onEnd(() => undecided.delete(id));
      oracle.published(tx, id, plan, atMs);
      return this.#finish(publication);
    }, OWN_WAITS);
    await this.messages.confirm(id);
  }

  #checkBack(id: string): 'commit' | 'rollback' | 'unknown' {
    const { world, oracle, undecided } = this.#stage;
    if (undecided.get(id)?.()) return 'unknown';
    world.saw('own check-back answered');
    return oracle.sent(id) ? 'commit' : 'rollback';
  }

  async #finish({ dwellMs, commits }: Publication): Promise<void> {
    if (dwellMs > 0) await this.process.sleep(dwellMs);
    if (!commits) throw new SimulatedError('the business transaction failed');
  }

  #subscribe(topic: string): void {
    const oracle = this.#stage.limits;
    if (!oracle) return this.bus.subscribe(topic, (tx, message) => this.#subscriber(tx, message));
    const limitBy = ({ key }: Message): boolean => oracle.hasValues && key === undefined;
    const limited = (tx: Tx, message: Message): Promise<void> =>
      oracle.watch(`${this.#service} ${topic} ${limitBy(message)}`, this.process, () => this.#subscriber(tx, message));
    this.bus.subscribe(topic, limited, { ...oracle.limits, limitBy });
  }

  async #subscriber(tx: Tx, message: Message): Promise<void> {
    const { world, oracle } = this.#stage;
    const { process } = this;
    if (!process.alive) return;
    world.trace?.(process.name, `runs its subscriber on ${message.id}, attempt ${message.attempt}`);
    const handling = oracle.runs(this.#service, tx, message);
    if (!handling) return;
    const { dwellMs, fails, publishes } = handling.conduct;
    world.reach('in a subscriber', process);
    if (world.strikes('subscriber slow', process.name)) await process.sleep(world.delayMs());
    else if (dwellMs > 0) await process.sleep(dwellMs);
    if (publishes) {
      await this.#toOutbox(tx, publishes);
      tx.onCommit(() => world.saw('message published by a subscriber'));
    }
    if (world.strikes('subscriber fails', process.name)) throw new SimulatedError('the subscriber failed');
    if (handling.mended) return;
    if (fails === 'fatally') {
      this.#culprit = handling;
      return process.kill();
    }
    if (fails === 'permanently') {
      handling.threwPermanently = true;
      throw new PermanentError('simulated: the message can never be handled');
    }
    if (handling.thrown++ < fails) throw new SimulatedError('the subscriber failed, as planned');
  }
}
