// What most often lies behind each shape of violation.
import type { Violation } from './judge.js';

export const MEMORY =
  'Phase two depends on something that the try left in memory: the same steps pass when one instance runs them all. ' +
  'After a restart, or on another instance, that is gone. Keep it in the database, or return it from the try and read tercet.branch.result.';

const OUTSIDE_TX =
  'The handler has an effect outside its local transaction, which a rollback does not undo. ' +
  'Make every query through tx (tercet.tx), not db, and put calls to other systems in an action with external: true.';

const NOT_IDEMPOTENT =
  'An external handler runs at least once, and this one does not cope with its own earlier run. ' +
  'Give the outside system tercet.branch.idempotencyKey, or treat "already done" as success.';

const UNFINISHED_TRY =
  "An external cancel runs whenever its try has started, even if that did nothing, or only a part, or its result was never recorded. Look up what exists by the arguments, undo that, and treat 'nothing to undo' as success.";

const BORROWED =
  'A try succeeded only because of another that was later cancelled, so that one gave away too early what it could not take back. ' +
  'A try should only reserve. Leave it to the confirm to make anything available.';

const CONFIRM_OR_CANCEL =
  "Either the confirm or the cancel disturbs the other transaction's reservation: it sets a value outright, or its condition matches rows that are not its own. " +
  "Make each change only its own try's amount and rows.";

const UNCHECKED_VALUE =
  'The confirm does not cope with this value. A confirm cannot refuse: check the value before tercet.confirm(), ' +
  'take only what it says, and give back the rest of what the try reserved.';

export function likelyCause({ kind, at, expected }: Violation): string {
  const { steps, observations, standings } = at;
  if (kind === 'handler-hangs') {
    return 'The handler queries db instead of tx (tercet.tx), and waits for the connection or the lock that its own transaction holds. If it is only slow, raise handlerTimeoutMs.';
  }
  if (kind === 'not-repeatable') {
    return 'reset() leaves something behind, state() has generated ids, times or rows in no fixed order, or the handlers keep something in memory.';
  }
  if (steps.length === 0) return 'The invariant does not hold for what reset() sets up. Correct one of them.';

  const index = steps.findLastIndex(({ crash }) => crash !== undefined);
  const crashed = steps[index];
  if (crashed) {
    if (!observations[index]?.external) return OUTSIDE_TX;
    return crashed.kind === 'try' && !crashed.redelivered ? UNFINISHED_TRY : NOT_IDEMPOTENT;
  }
  const refused = observations.find(({ error }, place) => error !== undefined && steps[place]?.kind === 'try');
  const last = steps.at(-1);
  if (refused?.external && last?.kind === 'cancel') return UNFINISHED_TRY;
  if (refused && refused === observations.at(-1) && kind === 'try-not-undone') return OUTSIDE_TX;
  if (expected?.observations.some(({ error }) => error !== undefined)) return BORROWED;

  if (last?.kind === 'confirm' && last.value !== undefined) return UNCHECKED_VALUE;

  const overlaps = standings.size > 1;
  if (steps.some((step) => step.kind === 'meanwhile')) {
    return kind === 'confirm-fails'
      ? 'The confirm depends on something that can change after the try. Check it in the try, and reserve it or record it there.'
      : 'Phase two works from data that has changed since the try. Record what the try used, in a row or as its result (tercet.branch.result), and go by that.';
  }
  switch (kind) {
    case 'try-not-undone':
      if (steps.some((step) => step.kind === 'confirm')) return CONFIRM_OR_CANCEL;
      return overlaps
        ? "The cancel disturbs another transaction's work. It restores a value that the try saw, or its condition matches rows that are not its own. Reverse only this try's change: add back its amount, and delete by its own key."
        : 'The cancel does not reverse all that the try did. Compare the two at the differences above.';
    case 'confirm-fails':
      return overlaps
        ? 'The try checks but does not reserve, so another transaction took what it had counted on. Make the try set it aside, so that the later try is the one that is refused.'
        : 'The confirm makes a check, or a write that can be refused, which belongs in the try. Once the try has succeeded, the confirm must.';
    case 'cancel-fails':
      return overlaps
        ? 'The cancel expects to find things as its try left them, but another transaction has changed them. Reserve in a way that others cannot touch.'
        : 'The cancel cannot undo what its own try did. See the error above.';
    default:
      return overlaps
        ? "The transactions disturb each other: a try does not take the other's reservation into account, or phase two touches more than its own."
        : `The ${last?.kind} does too much or too little. Compare what it writes with the invariant.`;
  }
}
