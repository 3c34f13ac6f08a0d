// Bugs in extensions, decisions' values and onSettled, and in an operator's hold on a branch.
import type { Bug } from './bugs.js';
import { simulated } from './simulated.js';

const BARRIER = 'packages/service/barrier/barrier.ts';
const HOLD = 'packages/model/transaction/hold.ts';

export const HOLD_BUGS: readonly Bug[] = [
  simulated(
    'extension-revives-hold',
    HOLD,
    '  refuseIfCancelled(transaction);\n',
    "if (transaction.reason?.kind === 'timeout' && transaction.holdUntilMs) return { ...transaction, status: 'prepared', reason: undefined, work: [], holdUntilMs: nowMs + holdMs };\nrefuseIfCancelled(transaction);\n",
  ),
  simulated('extension-shortens-hold', HOLD, ' || nowMs + holdMs <= holdUntilMs', ''),
  simulated(
    'fence-lets-late-work-in',
    BARRIER,
    ' / FENCE_UNIT) <= fence) return;',
    ' / FENCE_UNIT) <= Infinity) return;',
  ),
  simulated(
    'fence-misses-a-confirm',
    BARRIER,
    'phase, [branch])) === 0) return {};',
    'phase, [branch])) === 0) return;',
  ),
  simulated('rival-value-accepted', HOLD, '  refuseOtherValue(transaction, value);\n', ''),
  simulated(
    'notice-skips-the-barrier',
    'packages/service/worker/notice.ts',
    ".kind !== 'first') return;",
    ".kind === 'cancelledFirst') return;",
  ),
  simulated(
    'notice-before-the-last-confirm',
    'packages/model/transaction/work.ts',
    'if (!decision || work.findLast((item) => !item.done))',
    'if (!decision || (work.some((item) => !item.done) && (noticeOf({ work }) || !noticeTopic(transaction))))',
  ),
];
