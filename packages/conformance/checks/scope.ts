import { Caller } from '../caller.js';
import { expectEqual } from '../expect.js';
import { expectFailure, expectSuccess, type Step } from '../test-service.js';
import type { Check, Trial } from '../trial.js';

function caught(kind: 'try' | 'call', failing: (trial: Trial) => Step): Check {
  return {
    name: `scope/caught-${kind}`,
    rule: `A ${kind} that fails poisons its scope even if the error is caught: later steps are refused, and the scope fails.`,
    section: 'poison',
    async run(trial) {
      const [note, callee] = [trial.note(), trial.callee()];
      const steps = [failing(trial), note.step, callee.step].map((step): Step => ({ do: 'catch', steps: [step] }));
      expectFailure('the join', await (await Caller.begin(trial)).join(steps), 'TRANSACTION_CANCELLED');
      expectEqual('the later handlers that ran', note.phasesRun, []);
      expectEqual('the later calls made', callee.headers, []);
      expectEqual('the reports sent', trial.sent('report'), []);
    },
  };
}

export const SCOPE_CHECKS: readonly Check[] = [
  caught('try', (trial) => trial.note().failIn('try').step),
  caught('call', (trial) => trial.callee(() => Promise.reject(new Error('planned'))).step),
  {
    name: 'scope/apart',
    rule: "Requests that are served at once do not share a scope, so one's failure does not touch the other.",
    section: 'scopes-and-positions',
    async run(trial) {
      const [outer, inner] = [await Caller.begin(trial), await Caller.begin(trial)];
      const meanwhile = trial.callee(() => inner.join([trial.note().failIn('try').step]));
      expectSuccess('the join that was waiting for a call', await outer.join([meanwhile.step, trial.note().step]));
      expectEqual("its try's transaction", trial.lastSent('register').transactionId, outer.transactionId);
    },
  },
];
