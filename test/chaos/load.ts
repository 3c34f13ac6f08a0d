import { setTimeout as sleep } from 'node:timers/promises';
import type { Order } from './bank.js';
import { ACCOUNTS_PER_BANK, OPENING_CENTS } from './books.js';
import type { Answer, Transfer } from './checker.js';
import type { BankInstance } from './cluster.js';
import { post } from './http.js';
import type { Random } from './random.js';

const ANSWER_TIMEOUT_MS = 20_000;
/** A caller's pause while it rests, and after an error. */
const PAUSE_MS = 250;

/** Callers join while answers are faster than this, and rest when they are slower, so a slow machine is not swamped. */
const PROMPT_ANSWER_MS = 1_000;
const CALLERS_MIN = 3;

const SHARES = { overdraft: 0.02, unknownPayee: 0.02, sentTwiceAtOnce: 0.03, repeatedLater: 0.03, root: 0.04 };

export interface LoadOptions {
  callersPerInstance: number;
  /** The banks that also send in the root style. */
  rootBanks: number[];
}

/** Each caller keeps to one instance, so a stalled instance idles only its own. Repeats go to either. */
export class Load {
  readonly transfers: Transfer[] = [];
  confirmed = 0;
  /** Every answer that a healthy system would not have given, by its text with the numbers left out. */
  readonly errors = new Map<string, number>();
  #stopping = false;
  readonly #callers: Promise<void>[];

  constructor(
    private readonly instances: BankInstance[],
    private readonly random: Random,
    private readonly options: LoadOptions,
  ) {
    this.#callers = instances.flatMap((instance) => {
      const active = { callers: CALLERS_MIN };
      return Array.from({ length: options.callersPerInstance }, (_, rank) => this.#call(instance, rank, active));
    });
  }

  async stop(): Promise<void> {
    this.#stopping = true;
    await Promise.all(this.#callers);
  }

  /** Asks for every unknown outcome by its key. */
  async resolveUnknown(): Promise<void> {
    const unknown = this.transfers.filter(({ answers }) => answers.includes('unknown'));
    await Promise.all(
      this.#callers.map(async () => {
        for (let transfer; (transfer = unknown.pop());) {
          const { port } = this.random.pick(this.#instancesOf(transfer.bank));
          transfer.resolved = await post(port, '/status', transfer.number, ANSWER_TIMEOUT_MS).catch(String);
        }
      }),
    );
  }

  async #call(instance: BankInstance, rank: number, active: { callers: number }): Promise<void> {
    const { random } = this;
    const { bank } = instance;
    while (!this.#stopping) {
      if (rank >= active.callers) {
        await sleep(PAUSE_MS);
        continue;
      }
      const overdraft = random.chance(SHARES.overdraft);
      const unknownPayee = random.chance(SHARES.unknownPayee);
      const root = random.chance(SHARES.root) && this.options.rootBanks.includes(bank);
      const order: Order = {
        number: `t${this.transfers.length}`,
        from: random.between(0, ACCOUNTS_PER_BANK),
        to: unknownPayee ? ACCOUNTS_PER_BANK : random.between(0, ACCOUNTS_PER_BANK),
        cents: overdraft ? 100 * OPENING_CENTS : random.between(1, 1_000),
        style: root ? 'root' : random.pick(['waiting', 'decided'] as const),
      };
      const transfer: Transfer = { ...order, bank, answers: [] };
      this.transfers.push(transfer);

      const rightAnswer = overdraft || unknownPayee ? 'refused' : 'confirmed';
      const send = (target = random.pick(this.#instancesOf(bank))): Promise<Answer> =>
        this.#send(target, order, transfer, rightAnswer);
      const sentMs = performance.now();
      const [answer] = await Promise.all([send(instance), random.chance(SHARES.sentTwiceAtOnce) && send()]);
      if (performance.now() - sentMs > PROMPT_ANSWER_MS) active.callers = Math.max(active.callers - 1, CALLERS_MIN);
      else if (answer === rightAnswer) active.callers = Math.min(active.callers + 1, this.options.callersPerInstance);
      if (answer !== rightAnswer) await sleep(PAUSE_MS);
      // Half of the unknown outcomes are left for the end, to be resolved by asking.
      if (random.chance(answer === 'unknown' ? 0.5 : SHARES.repeatedLater)) await send();
    }
  }

  async #send(instance: BankInstance, order: Order, transfer: Transfer, rightAnswer: Answer): Promise<Answer> {
    instance.inFlight++;
    const text = await post(instance.port, '/transfer', order, ANSWER_TIMEOUT_MS).catch(
      ({ code, message }: NodeJS.ErrnoException) => `${code === 'ECONNREFUSED' ? 'failed' : 'unknown'} ${message}`,
    );
    instance.inFlight--;
    const answer = text.split(' ', 1)[0] as Answer;
    if (answer === 'confirmed' && !transfer.answers.includes(answer)) this.confirmed++;
    transfer.answers.push(answer);
    if (answer !== rightAnswer) {
      const kind = text.replace(/[\da-f-]{36}|\d+/g, '#').slice(0, 160);
      this.errors.set(kind, (this.errors.get(kind) ?? 0) + 1);
    }
    return answer;
  }

  #instancesOf(bank: number): BankInstance[] {
    return this.instances.filter((instance) => instance.bank === bank);
  }
}
