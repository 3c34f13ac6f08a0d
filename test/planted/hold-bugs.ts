// Bugs in extensions, decisions' values and onSettled.
import type { Bug } from './bugs.js';
import { simulated } from './simulated.js';

const HOLD = 'packages/model/transaction/hold.ts';

export const HOLD_BUGS: readonly Bug[] = [
  simulated(
    'extension-revives-hold',
    HOLD,
    '  refuseIfCancelled(transaction);\n',
    "if (transaction.reason?.kind === 'timeout' && transaction.holdUntilMs) return { ...transaction, status: 'prepared', reason: undefined, work: [], holdUntilMs: nowMs + holdMs };\nrefuseIfCancelled(transaction);\n",
  ),
  simulated('extension-shortens-hold', HOLD, ' || nowMs + holdMs <= holdUntilMs', ''),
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
