import { incremental } from '../../kit/incremental.js';
import type { Branch, Transaction } from '../../model/transaction/model.js';

/** A request may keep its answer for as long as it waits, and no limit counts that. */
export function withoutPayloads(transaction: Transaction): Transaction {
  const { saga, status, branches } = transaction;
  // A confirmed saga's results are its answer, which nobody waits with.
  const light = saga && status === 'confirmed' ? branches : lightBranches(branches);
  return {
    ...transaction,
    branches: light,
    saga: saga && { ...saga, input: '', flow: saga.flow && { ...saga.flow, early: undefined } },
  };
}

const lightBranches = incremental<Branch, readonly Branch[]>((branches, changed, last = []) => {
  const light = last.slice(0, branches.length);
  for (const index of changed) {
    const branch = branches[index] as Branch;
    light[index] = { ...branch, payload: '', result: branch.result && '' };
  }
  return light;
});
