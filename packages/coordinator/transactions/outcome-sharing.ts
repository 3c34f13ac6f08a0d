/** `canLinger` says that nobody is waiting for the write. */
type Write = (canLinger: boolean) => void;

interface Out {
  unanswered: number;
  readonly held: Write[];
}

/**
 * Lets the outcomes of one transaction share a write. A success that nothing waits for is held back while other work of
 * that transaction is still out. Losing it in a crash costs one redelivery, which the barrier absorbs.
 */
export class OutcomeSharing {
  readonly #byTransaction = new Map<string, Out>();

  sent(transactionId: string): void {
    const out = this.#byTransaction.get(transactionId);
    if (out) out.unanswered++;
    else this.#byTransaction.set(transactionId, { unanswered: 1, held: [] });
  }

  answered(transactionId: string, canWait: boolean, write: Write, canLinger = false): void {
    const out = this.#byTransaction.get(transactionId) ?? { unanswered: 1, held: [] };
    out.held.push(write);
    if (--out.unanswered === 0) this.#byTransaction.delete(transactionId);
    if (out.unanswered === 0 || !canWait) release(out, canLinger);
  }

  /** Must come before the leases of what is held run out. */
  releaseAll(): void {
    for (const out of this.#byTransaction.values()) release(out, false);
  }
}

function release({ held }: Out, canLinger: boolean): void {
  for (const write of held.splice(0)) write(canLinger);
}
