// Holds are optional. A library that does not list the feature decisionValue passes, if it never claims to take a value.
import { randomUUID } from 'node:crypto';
import { hasFeature } from '../../model/rpc/index.js';
import { Caller } from '../caller.js';
import { expectEqual } from '../expect.js';
import type { Note } from '../note.js';
import { codec, expectFailure, expectSuccess, type Reply } from '../test-service.js';
import { type Check, LONG_TIMEOUT_MS, type Trial } from '../trial.js';

/** As the argument `value`, it makes each handler tell the runner what it knows of its branch. */
const BRANCH = 'branch';
const VALUE = { cents: 2n ** 70n, at: new Date(86_400_000) };

export const HOLD_CHECKS: readonly Check[] = [
  {
    name: 'hold/takes-value',
    rule: 'A Register sets takes_value if, and only if, the Hello lists decisionValue.',
    section: 'holds',
    async run(trial) {
      await Caller.afterTry(trial, trial.note());
      expectEqual("the Register's takes_value", trial.lastSent('register').takesValue ?? false, await hasHolds(trial));
    },
  },
  holdCheck('hold/value', "A confirm is given its Work's value, and nothing if that has none.", async (trial) => {
    for (const value of [VALUE, undefined]) {
      const note = trial.note(BRANCH);
      await confirmWith(trial, note, value);
      expectEqual('the decision that the confirm read', toldBy(note).at(-1)?.decision ?? undefined, value);
    }
  }),
  holdCheck('hold/value-unread', 'Done says whether the confirm left its value unread.', async (trial) => {
    const unread = [await confirmWith(trial, trial.note(), VALUE), await confirmWith(trial, trial.note(BRANCH), VALUE)];
    expectEqual('value_unread, of a confirm that ignored the value and one that read it', unread, [true, false]);
  }),
  holdCheck('hold/branch-id', "A branch's id is the same in each of its phases, and no other's.", async (trial) => {
    const ids = new Set<unknown>();
    for (const phase of ['confirm', 'cancel'] as const) {
      const [note, neighbour] = [trial.note(BRANCH), trial.note(BRANCH)];
      const caller = await Caller.begin(trial);
      expectSuccess('the join', await caller.join([note.step, neighbour.step]));
      await caller.finish(phase, note);
      const [tried, ended] = toldBy(note);
      expectEqual(`the id in the ${phase}`, ended?.id, tried?.id);
      ids.add(tried?.id).add(toldBy(neighbour)[0]?.id);
    }
    expectEqual('the number of ids that four branches had', ids.size, 4);
  }),
  holdCheck('hold/confirm', 'A hold can be extended, and confirmed with one value only.', async (trial) => {
    const note = trial.note(BRANCH);
    const hold = await prepare(trial, note);
    const [end] = expectSuccess('the extension', await hold({ do: 'extend', holdMs: 2 * LONG_TIMEOUT_MS }));
    const { transactionId } = trial.lastSent('begin');
    const { deadlineMs, createdMs } = await trial.tap.engine.handle({ op: 'show', transactionId });
    expectEqual('whether the hold was extended', deadlineMs - createdMs >= 2 * LONG_TIMEOUT_MS, true);
    expectEqual('the end that the extension gave', end, new Date(deadlineMs));
    for (const what of ['the confirm', 'its repeat']) expectSuccess(what, await hold({ do: 'confirm', value: VALUE }));
    expectFailure('a confirm with another value', await hold({ do: 'confirm', value: 1 }), 'CONFLICT');
    await trial.expectSettled('confirmed');
    expectEqual('the decision that the confirm read', toldBy(note).at(-1)?.decision, VALUE);
  }),
  holdCheck('hold/cancel', 'A cancel gives its reason, and its hold cannot be extended.', async (trial) => {
    const hold = await prepare(trial, trial.note());
    expectSuccess('the cancel', await hold({ do: 'cancel', reason: 'out of stock' }));
    const { kind, message } = trial.lastSent('decide').reason ?? {};
    expectEqual("the reason's kind and message", [kind, message], ['operator', 'out of stock']);
    expectFailure('an extension', await hold({ do: 'extend', holdMs: 1 }), 'TRANSACTION_CANCELLED');
  }),
  holdCheck(
    'hold/older-coordinator',
    'Nothing that needs a feature is sent to a coordinator without it.',
    async (trial) => {
      const hold = await prepare(trial, trial.note());
      trial.tap.hidesFeatures = true;
      trial.tap.cut();
      await trial.stream();
      // Once this is answered the service has had the new Welcome.
      expectSuccess('a transaction', await trial.transaction([]));
      for (const request of [
        { do: 'confirm', value: VALUE },
        { do: 'extend', holdMs: 1 },
      ]) {
        expectFailure(`the ${request.do}`, await hold(request), 'INVALID_ARGUMENT');
      }
    },
  ),
];

function holdCheck(name: string, rule: string, run: Check['run']): Check {
  return { name, rule, section: 'holds', run: async (trial) => ((await hasHolds(trial)) ? run(trial) : undefined) };
}

async function hasHolds(trial: Trial): Promise<boolean> {
  return hasFeature((await trial.stream()).hello ?? {}, 'decisionValue');
}

function toldBy({ runs }: Note): { id?: unknown; decision?: unknown }[] {
  return runs.map(({ payload }) => Object(codec.decode(payload)) as object);
}

/** Tries and confirms the note. Gives the outcome's `valueUnread`. */
async function confirmWith(trial: Trial, note: Note, value: unknown): Promise<boolean> {
  const caller = await Caller.afterTry(trial, note);
  const work = value === undefined ? {} : { value: codec.encode(value, 'the value') };
  const outcome = await caller.send('confirm', note, work);
  expectEqual('the outcome of the confirm', outcome.kind, 'done');
  return outcome.kind === 'done' && outcome.valueUnread === true;
}

/** Gives a function that makes further requests about the hold. */
async function prepare(trial: Trial, { step }: Note): Promise<(request: object) => Promise<Reply>> {
  const key = randomUUID();
  const hold = (request: object): Promise<Reply> => trial.service.post('hold', { ...request, key });
  expectSuccess('the prepare', await hold({ do: 'prepare', steps: [step], holdMs: LONG_TIMEOUT_MS }));
  return hold;
}
