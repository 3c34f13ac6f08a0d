import { checkEachNode } from '../audit.js';
import { ANSWER_TIMEOUT_MS, Callers, type Turn } from '../callers.js';
import type { Cluster, Instance } from '../cluster.js';
import { using } from '../database.js';
import { post } from '../http.js';
import type { Violation } from '../violation.js';
import type { Findings, Load, LoadOptions, WaitUntil } from '../workload.js';
import { ACCOUNTS_PER_BANK, OPENING_CENTS, readBooks, readUnfinished } from './books.js';
import { type Answer, type Entry, type Evidence, isConfirmed, type Transfer } from './checker.js';

export const BANKS = ['bank-a', 'bank-b'];

const SHARES = { overdraft: 0.02, unknownPayee: 0.02, sentTwiceAtOnce: 0.03, repeatedLater: 0.03 };

export type Payment = Pick<Transfer, 'number' | 'from' | 'to' | 'cents'>;

/** How the banks move the money, and so what an order holds and what its rows must be. */
export interface Method<Extra, E extends Entry> {
  /** Each bank's database's URL on each node. */
  bankUrls: string[][];
  /** Those that take transfers, the cluster's and any others. */
  instances: Instance[];
  draw(bank: number): { extra: Extra; refused: boolean };
  check(evidence: Evidence<Transfer & Extra, E>): Violation[];
}

/** Transfers between two banks. Repeats go to any instance of the paying bank. */
export class TransferLoad<Extra extends object, E extends Entry> implements Load {
  completed = 0;
  readonly #transfers: (Transfer & Extra)[] = [];
  readonly #callers = new Callers();
  readonly errors = this.#callers.errors;

  constructor(
    private readonly cluster: Cluster,
    private readonly options: LoadOptions,
    private readonly method: Method<Extra, E>,
  ) {
    this.#callers.start(method.instances, options.callersPerInstance, (instance) => this.#transfer(instance));
  }

  stop(): Promise<void> {
    return this.#callers.stop();
  }

  async audit(waitUntil: WaitUntil): Promise<Findings> {
    const { cluster, method } = this;
    const transfers = this.#transfers;
    await using(cluster.logUrls[0]!, (log) => waitUntil(async () => (await readUnfinished(log)).length === 0));
    const unknown = transfers.filter(({ answers }) => answers.includes('unknown'));
    await this.#askByKey([...unknown]);
    const violations = await checkEachNode(cluster, async (node) =>
      method.check({
        accountsPerBank: ACCOUNTS_PER_BANK,
        openingCents: OPENING_CENTS,
        transfers,
        banks: await Promise.all(method.bankUrls.map((urls) => readBooks<E>(urls[node]!))),
        unfinished: await using(cluster.logUrls[node]!, readUnfinished),
      }),
    );
    const count = transfers.filter(isConfirmed).length;
    const parts: [string, number][] = [
      ['others were refused or failed', transfers.length - count],
      ['were sent more than once', transfers.filter(({ answers }) => answers.length > 1).length],
      ['had an unknown outcome, asked for by key', unknown.length],
      ['of those proved to be confirmed', unknown.filter(isConfirmed).length],
    ];
    return { totals: [{ name: 'Transfers confirmed', count, parts }], violations };
  }

  async #askByKey(pending: Transfer[]): Promise<void> {
    const ask = async (): Promise<void> => {
      for (let transfer; (transfer = pending.pop());) {
        const { port } = this.#anyInstanceOf(transfer.bank);
        transfer.resolved = await post(port, '/status', transfer.number, ANSWER_TIMEOUT_MS).catch(String);
      }
    };
    await Promise.all(Array.from({ length: this.options.callersPerInstance }, ask));
  }

  async #transfer(instance: Instance): Promise<Turn> {
    const { random } = this.options;
    const bank = BANKS.indexOf(instance.service);
    const overdraft = random.chance(SHARES.overdraft);
    const unknownPayee = random.chance(SHARES.unknownPayee);
    const { extra, refused } = this.method.draw(bank);
    const order: Payment & Extra = {
      ...extra,
      number: `t${this.#transfers.length}`,
      from: random.between(0, ACCOUNTS_PER_BANK),
      to: unknownPayee ? ACCOUNTS_PER_BANK : random.between(0, ACCOUNTS_PER_BANK),
      cents: overdraft ? 100 * OPENING_CENTS : random.between(1, 1_000),
    };
    const transfer: Transfer & Extra = { ...order, bank, answers: [] };
    this.#transfers.push(transfer);

    const rightAnswer = overdraft || unknownPayee || refused ? 'refused' : 'confirmed';
    const send = async (target = this.#anyInstanceOf(bank)): Promise<string> => {
      const [answer, rest] = await this.#callers.ask(target, '/transfer', order, rightAnswer);
      if (answer === 'confirmed' && !transfer.answers.includes(answer)) this.completed++;
      if (answer === 'confirmed' && rest) (transfer.results ??= []).push(rest);
      transfer.answers.push(answer as Answer);
      return answer;
    };
    const [answer] = await Promise.all([send(instance), random.chance(SHARES.sentTwiceAtOnce) && send()]);
    // Half of the unknown outcomes are left for the end, to be resolved by asking.
    const repeated = random.chance(answer === 'unknown' ? 0.5 : SHARES.repeatedLater);
    return { right: answer === rightAnswer, afterwards: repeated ? send : undefined };
  }

  #anyInstanceOf(bank: number): Instance {
    return this.options.random.pick(this.cluster.instances.filter(({ service }) => service === BANKS[bank]));
  }
}
