import type { Peer } from '../coordinator/intake/session.js';
import type { Hello, Outcome, Work } from '../model/rpc/index.js';
import { Mismatch } from './expect.js';

/** One stream of the service. */
export class TappedStream {
  hello: Hello | undefined;
  /** What its welcome said. */
  logId: string | undefined;
  open = true;
  /** Nothing is sent on it, as behind a proxy whose coordinator has frozen. */
  muted = false;
  /** Outcomes of work that this stream never brought. */
  readonly strays: Outcome[] = [];
  readonly #awaited = new Map<number, (outcome: Outcome | undefined) => void>();

  constructor(readonly peer: Peer) {}

  async deliver(work: Work): Promise<Outcome> {
    const outcome = await new Promise<Outcome | undefined>((resolve) => {
      this.#awaited.set(work.workId, resolve);
      this.peer.send({ answers: [], work: [work] });
    });
    if (outcome) return outcome;
    throw new Mismatch(`an Outcome of the ${work.phase}`, 'the stream ended first');
  }

  receive(outcome: Outcome): void {
    const resolve = this.#awaited.get(outcome.workId);
    if (resolve) resolve(outcome);
    else this.strays.push(outcome);
  }

  closed(): void {
    this.open = false;
    for (const resolve of this.#awaited.values()) resolve(undefined);
  }
}
