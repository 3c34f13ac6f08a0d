// What an unfinished transaction waits for.
import type { Wait } from '../../admin-api/contract.js';
import { activeWork } from '../../model/transaction/active-work.js';
import { branchOf, failuresOf, targetKeyOf, type Transaction, type WorkItem } from '../../model/transaction/model.js';
import type { Step } from '../../model/transaction/plan.js';
import { waitOf } from '../transactions/views.js';

const WORD = /[\p{L}\p{N}_-]+/gu;

/** A piece of work that has been reached and is not done, without the payloads of its transaction. */
export interface OpenWork {
  readonly service: string;
  /** The action, or the step's name. */
  readonly action: string;
  readonly target: string;
  readonly step?: Step;
  readonly item: WorkItem;
  /** Of its last error. */
  readonly pattern?: string;
}

export function openWorkOf(transaction: Transaction): OpenWork[] {
  return activeWork(transaction).map((item) => {
    const { service, action, step } = branchOf(transaction, item);
    const [target, pattern] = [targetKeyOf(transaction, item), item.lastError && patternOf(item.lastError)];
    return { service, action: step?.name ?? action, target, step, item, pattern };
  });
}

/** Has `#` for each word with a digit in it, which is what usually tells one order's error from the next one's. */
export function patternOf(error: string): string {
  return error.replace(WORD, (word) => (/\d/.test(word) ? '#' : word));
}

export function shownWait({ service, action, step, item }: OpenWork, nowMs: number): Wait {
  const wait = item.held || isRefusedStart(item) ? { waitsFor: 'operator' as const } : waitOf(item, step, nowMs);
  return { service, action, ...wait, failures: failuresOf(item), lastError: item.lastError };
}

export function isRefusedStart({ signal, phase }: WorkItem): boolean {
  return signal === true && phase === 'cancel';
}
