// How a state is written: whole in its row while it is small, and otherwise as a delta in a chain.
import type { Transaction } from '../../model/transaction/model.js';
import { type Chain, chainIn, emptyChain, extended, headOf } from '../store/chains.js';
import type { LogRecord, LogWrite } from '../store/port.js';
import { FINISHED } from '../store/records.js';
import { applyDeltas, type Delta, deltaBetween } from './deltas.js';

/** Retries and renewals lengthen a chain and not its state. One that is this many times the state starts afresh. */
const CHAIN_MAX_RATIO = 4;
/** So does one of this many deltas, since a coordinator that takes it over must fetch them all in one statement. */
const CHAIN_MAX_DELTAS = 20_000;

export interface Stored {
  readonly transaction: Transaction;
  readonly version: number;
  /** What it takes in the log, which is no less than its size. */
  readonly chars: number;
  readonly chain?: Chain;
}

export type Encoded = Pick<LogWrite, 'state' | 'delta' | 'dropsDeltas'>;

/** A finished transaction goes back into its row, once, so that what the log retains is one row for each. */
export function encode(before: Stored | undefined, transaction: Transaction, wholeMaxChars: number): Encoded {
  const isFinished = FINISHED.includes(transaction.status);
  const version = (before?.version ?? 0) + 1;
  if (!before?.chain) {
    const whole = JSON.stringify(transaction);
    return !isFinished && whole.length > wholeMaxChars ? newChain(version, whole) : { state: whole };
  }
  if (isFinished) return { state: JSON.stringify(transaction), dropsDeltas: true };

  const delta = JSON.stringify(deltaBetween(before.transaction, transaction) ?? {});
  const chain = extended(before.chain, delta);
  const isFull = version - chain.firstVersion >= CHAIN_MAX_DELTAS;
  // Measuring the state costs its size, so that is done only each time that the chain has doubled.
  if (isFull || Math.clz32(chain.chars) < Math.clz32(before.chain.chars)) {
    const whole = JSON.stringify(transaction);
    if (isFull || chain.chars > CHAIN_MAX_RATIO * whole.length)
      return { ...newChain(version, whole), dropsDeltas: true };
  }
  return { state: headOf(chain), delta };
}

/** `known` is what the read was told of. Throws if the record is damaged. */
export function decode({ version, state, deltas }: LogRecord, known?: Stored): unknown {
  if (!chainIn(state)) return JSON.parse(state);
  if (!deltas) throw new Error('a delta is missing or altered');
  const start = known?.version === version - deltas.length ? known.transaction : undefined;
  return applyDeltas(
    start,
    deltas.map((delta) => JSON.parse(delta) as Delta),
  );
}

export function storedAs(transaction: Transaction, { version, state }: Pick<LogRecord, 'version' | 'state'>): Stored {
  const chain = chainIn(state);
  return { transaction, version, chars: chain?.chars ?? state.length, chain };
}

function newChain(firstVersion: number, whole: string): Encoded {
  const delta = `[${whole}]`;
  return { state: headOf(extended(emptyChain(firstVersion), delta)), delta };
}
