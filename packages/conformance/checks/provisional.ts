// Only a library that lists the feature is given provisional answers. Any other passes.
import { hasFeature, type TransactionState } from '../../model/rpc/index.js';
import { Caller } from '../caller.js';
import { expectEqual } from '../expect.js';
import { expectSuccess } from '../test-service.js';
import { type Check, LONG_TIMEOUT_MS, type Trial } from '../trial.js';

export const PROVISIONAL_CHECKS: readonly Check[] = [
  {
    name: 'provisional/lost-begin',
    rule: 'A Begin whose provisional answer came to nothing is sent again, with its deadline, for a try and before a call.',
    section: 'provisional-answers',
    async run(trial) {
      if (!(await takesThem(trial))) return;
      for (const first of [trial.note(), trial.callee()]) {
        const begunMs = Date.now();
        trial.tap.interceptOnce('begin', (begin) => Promise.resolve({ ...provisionalFor(begin), begunMs }));
        expectSuccess('the transaction', await trial.transaction([first.step]));
        const again = trial.lastSent('begin');
        const times = [again.begunMs, again.deadlineMs];
        expectEqual("the second Begin's begun_ms and deadline_ms", times, [begunMs, begunMs + LONG_TIMEOUT_MS]);
        await trial.expectSettled('confirmed');
      }
    },
  },
  {
    name: 'provisional/lost-report',
    rule: 'A Report with only a provisional answer is sent again on the next stream, marked as answered.',
    section: 'provisional-answers',
    async run(trial) {
      if (!(await takesThem(trial))) return;
      trial.tap.interceptOnce('report', (report) => Promise.resolve(provisionalFor(report)));
      await Caller.afterTry(trial, trial.note());
      trial.tap.cut();
      const again = await trial.waits.until('the Report to be sent again', () => trial.sent('report')[1]);
      expectEqual("the second Report's answered", again.answered, true);
    },
  },
];

async function takesThem(trial: Trial): Promise<boolean> {
  return hasFeature((await trial.stream()).hello ?? {}, 'provisional');
}

function provisionalFor({ transactionId }: { transactionId: string }): TransactionState {
  return { transactionId, status: 'trying', stuck: false, remainingMs: LONG_TIMEOUT_MS, provisional: true };
}
