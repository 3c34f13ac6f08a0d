// Typed refusals and versions are optional. A library passes if its Hello lacks the feature refusals, or the action revised.
import { randomUUID } from 'node:crypto';
import { toBase64 } from '../../kit/bytes.js';
import { hasFeature } from '../../model/rpc/index.js';
import { at, Caller } from '../caller.js';
import { expectEqual } from '../expect.js';
import { codec, expectSuccess, type Reply } from '../test-service.js';
import type { Check, Trial } from '../trial.js';

const DETAIL = { cents: 2n ** 70n, at: new Date(86_400_000) };
const REFUSE = { do: 'refuse', detail: DETAIL } as const;
const CONTENT = { message: 'refused on request', fields: { detail: DETAIL } };
const REASON = { kind: 'error', service: 'runner', message: CONTENT.message, name: 'Refused' } as const;

export const REFUSAL_CHECKS: readonly Check[] = [
  refusalCheck(
    'refusal/explain',
    'A join that fails with a typed refusal explains its name and fields.',
    async (trial) => {
      await (await Caller.begin(trial)).join([REFUSE]);
      const { name, payload } = trial.lastSent('explain').reason;
      const { message, fields } = Object(payload && codec.decode(Buffer.from(payload, 'base64'))) as typeof CONTENT;
      expectEqual('the refusal in the Explain', { name, message, fields }, { name: REASON.name, ...CONTENT });
    },
  ),
  refusalCheck('refusal/call', 'A call whose join explained a typed refusal fails with that.', async (trial) => {
    const reason = { ...REASON, payload: toBase64(codec.encode(CONTENT, 'a refusal')) };
    const callee = trial.callee(async ({ transactionId, position }) => {
      await trial.tap.engine.handle({ op: 'explain', transactionId, position, reason });
      throw new Error('planned');
    });
    expectRefused('the transaction', await trial.transaction([callee.step]));
  }),
  refusalCheck('refusal/repeat', "A repeat of a key fails with the first run's typed refusal.", async (trial) => {
    const key = randomUUID();
    for (const what of ['the transaction', 'its repeat'])
      expectRefused(what, await trial.transaction([REFUSE], { key }));
  }),
  refusalCheck('refusal/cancel-reason', 'A cancel is given the reason in its Work.', async (trial) => {
    const note = trial.note('reason');
    await (await Caller.afterTry(trial, note)).send('cancel', note, { reason: REASON });
    expectEqual("the reason's message that the cancel read", lastTold(note.runs), REASON.message);
  }),
  {
    name: 'version/upgrade',
    rule: "A branch is logged under its version's name, and only an earlier version's arguments are upgraded.",
    section: 'versions',
    async run(trial) {
      const offered = (await trial.stream()).hello?.actions.filter((action) => action.startsWith('revised')) ?? [];
      if (offered.length === 0) return;
      expectEqual('the names in the Hello', offered.toSorted(), ['revised', 'revised@2']);
      for (const [action, expected] of Object.entries({ revised: [1, 'a value'], 'revised@2': 'a value' })) {
        const [note, caller] = [trial.note(), await Caller.begin(trial)];
        expectSuccess('the join', await caller.join([{ ...note.step, do: 'revised' }]));
        expectEqual(`the action registered at ${at(1)}`, trial.lastSent('register').action, 'revised@2');
        await caller.send('cancel', note, { action });
        expectEqual(`the value in the cancel of ${action}`, lastTold(note.runs), expected);
      }
    },
  },
];

function refusalCheck(name: string, rule: string, run: (trial: Trial) => Promise<void>): Check {
  const hasRefusals = async (trial: Trial): Promise<boolean> =>
    hasFeature((await trial.stream()).hello ?? {}, 'refusals');
  return {
    name,
    rule,
    section: 'refusals',
    run: async (trial) => ((await hasRefusals(trial)) ? run(trial) : undefined),
  };
}

function expectRefused(what: string, reply: Reply): void {
  expectEqual(`the detail of the Refused that ${what} failed with`, reply.ok ? undefined : reply.detail, DETAIL);
}

function lastTold(runs: readonly { payload: Uint8Array }[]): unknown {
  const last = runs.at(-1);
  return last && codec.decode(last.payload);
}
