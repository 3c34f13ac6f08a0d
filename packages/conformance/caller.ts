import { formatHeader } from '../model/header.js';
import { newTransactionId } from '../model/ids.js';
import type { Outcome, Phase, Work } from '../model/rpc/index.js';
import { systemEnvironment } from '../kit/system.js';
import { Mismatch, show } from './expect.js';
import type { Note } from './note.js';
import { LOG_ID } from './tap.js';
import { ACTION, codec, expectSuccess, type Reply, type Step } from './test-service.js';
import { LONG_TIMEOUT_MS, type Trial } from './trial.js';

/** Two levels and two digits, so that a library cannot pass by assuming less. */
export const CALL_POSITION = '3.12';

/** A lock's timeout is no fault, since a coordinator would send the work again. */
const DELIVERIES_MAX = 5;

/** The position of a step of the join. */
export function at(path: number | string): string {
  return `${CALL_POSITION}.${path}`;
}

/** A transaction that the runner began, with one call to the service. It is never decided: checks send phase two. */
export class Caller {
  readonly transactionId = newTransactionId(systemEnvironment());

  private constructor(private readonly trial: Trial) {}

  static async begin(trial: Trial): Promise<Caller> {
    const caller = new Caller(trial);
    const { transactionId } = caller;
    await trial.tap.engine.handle({ op: 'begin', transactionId, service: 'runner', timeoutMs: LONG_TIMEOUT_MS });
    return caller;
  }

  /** With the note's try done, as the join's first step. */
  static async afterTry(trial: Trial, note: Note): Promise<Caller> {
    const caller = await Caller.begin(trial);
    expectSuccess('a join with one try', await caller.join([note.step]));
    return caller;
  }

  header(position = CALL_POSITION, logId = LOG_ID): string {
    return formatHeader({ logId, transactionId: this.transactionId, position });
  }

  /** A second one is a redelivery. */
  join(steps: readonly Step[], header = this.header()): Promise<Reply> {
    return this.trial.service.post('join', { steps }, header);
  }

  /** Sends phase two of the join's first step, once. */
  async send(phase: Phase, note: Note, changes: Partial<Work> = {}): Promise<Outcome> {
    const { transactionId, trial } = this;
    const position = at(1);
    const registered = trial.sent('register').find((sent) => sent.transactionId === transactionId);
    const payload = registered?.payload ?? codec.encode(note.arguments, 'the arguments');
    const times = { remainingMs: LONG_TIMEOUT_MS, timeoutMs: trial.waits.limitMs };
    const work = { workId: trial.tap.newWorkId(), transactionId, position, action: ACTION, phase, payload, ...times };
    const stream = await trial.stream();
    return trial.waits.within(`an Outcome of the ${phase}`, stream.deliver({ ...work, ...changes }));
  }

  /** Sends it until it is done. */
  async finish(phase: Phase, note: Note): Promise<void> {
    for (let deliveries = 1; ; deliveries++) {
      const { workId, ...outcome } = await this.send(phase, note);
      if (outcome.kind === 'done') return;
      if (deliveries < DELIVERIES_MAX) continue;
      throw new Mismatch(`the ${phase} to be Done`, `the last of ${deliveries} outcomes was ${show(outcome)}`);
    }
  }
}

export function expectFailed(what: string, { kind }: Outcome): void {
  if (kind !== 'failed') throw new Mismatch(`${what} to be answered with Failed`, `the outcome was ${kind}`);
}
