// Bugs that only the search is to catch. `searches.ts` says where.
import type { Bug } from './bugs.js';

function searched(name: string, file: string, from: string, to: string): Bug {
  return { name, catcher: 'search', patches: [{ file, from, to }] };
}

export const SEARCH_BUGS: readonly Bug[] = [
  searched(
    'late-try-runs',
    'packages/service/barrier/barrier.ts',
    "return { kind: 'cancelledFirst' };",
    "return { kind: 'first' };",
  ),
  searched(
    'contradicted-report-ignored',
    'packages/coordinator/transactions/early-answers.ts',
    "if (!hasCode(error, 'CONFLICT') ||",
    'if (true ||',
  ),
  searched(
    'lost-report-outrun',
    'packages/model/transaction/tree.ts',
    '!isAtHome && mayOutrunAnother(transaction, joined)',
    'false',
  ),
  searched(
    'home-outlives-lost-report',
    'packages/coordinator/transactions/early-answers.ts',
    "if (!hasCode(error, 'TRANSACTION_CANCELLED')) this.#home",
    'if (false) this.#home',
  ),
  searched(
    'notice-owed-before-it-is-logged',
    'packages/coordinator/transactions/operations.ts',
    'key === undefined && !onSettled',
    'key === undefined',
  ),
];
