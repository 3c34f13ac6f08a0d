/** The state of the whole log, and so the same on every coordinator. A count stops at `COUNT_MAX`. */
export interface Gauges {
  readonly backlog: Readonly<Record<'trying' | 'prepared' | 'confirming' | 'cancelling', number>>;
  readonly stuck: number;
  /** 0 if nothing is unfinished. */
  readonly oldestUnfinishedAgeMs: number;
  readonly messages: Readonly<Record<'prepared' | 'sending' | 'dead', number>>;
  /** Transactions with work that is due, and that no connected instance offers to take. */
  readonly waiting: number;
  readonly pausedServices: number;
}
