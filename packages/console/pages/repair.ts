// The way to make a branch's change by hand: hold it, learn whether it has committed, and only then resolve it.
import type { BranchView, HoldResult, TransactionView } from '../../admin-api/contract.js';
import { call } from '../api.js';
import { actionButton, type OperatorAction } from '../ui/action.js';
import { type Child, h } from '../ui/dom.js';
import { code } from '../ui/widgets.js';

export function repairButtons(branch: BranchView, transaction: TransactionView): Child {
  const { position, service, action, phase, state, holdable, held } = branch;
  const { transactionId, key = transactionId, status } = transaction;
  const mayResolve =
    phase === 'confirm' ||
    phase === 'cancel' ||
    branch.outcomeUnknown ||
    status === 'confirming' ||
    (status === 'cancelling' && phase === 'run');
  if (!phase || state === 'done' || !mayResolve) return undefined;

  const subject = `${key}, branch ${position}, ${action} in ${service}`;
  const resolve = (consequence: Child): OperatorAction => ({
    label: 'Mark as resolved',
    subject,
    style: 'danger',
    consequence,
    run: (reason = '') => call('resolveBranch', { transactionId, position, reason }),
  });
  const hold: OperatorAction<HoldResult> = {
    label: 'Repair by hand',
    submit: 'Hold it',
    subject,
    consequence: [
      h('strong', {}, 'Change nothing yet. '),
      'This first holds the branch, so that no retry can run beside your repair, and asks ',
      code(service),
      ' whether it has already committed. You can release it again.',
    ],
    run: (reason) => call('holdBranch', { transactionId, position, reason }),
    next: ({ finding }) =>
      finding === 'notCommitted' || finding === 'external' ? resolve(adviceOn(finding, branch)) : undefined,
  };
  const release: OperatorAction = {
    label: 'Release',
    subject,
    consequence: 'Its handler runs again. If you have made its change by hand, that would then be made twice.',
    run: (reason) => call('releaseBranch', { transactionId, position, reason }),
  };

  if (held) return [actionButton(release), actionButton(resolve(adviceOn(held.finding, branch)))];
  return holdable ? actionButton(hold) : actionButton(resolve(withoutHandler(branch, transaction)));
}

function adviceOn(finding: NonNullable<BranchView['held']>['finding'], { service, phase }: BranchView): Child {
  const work = phase === 'confirm' || phase === 'cancel' ? phase : 'step';
  const end = ` Tercet then counts the ${work} as done, and never runs it. This is final.`;
  switch (finding) {
    case 'notCommitted':
      return [
        `The ${work} is held. It has not committed, and now cannot. Make its change in `,
        code(service),
        ' by hand now, and then submit.',
        end,
      ];
    case 'external':
      return `The ${work} is held, but it acts outside the database and may have had its effect. Ask the other system. Submit only if it happened, or once you have made it happen.${end}`;
    case 'unknown':
      return [
        h('strong', {}, `Whether the ${work} has committed is unknown: `),
        code(service),
        ' has not answered. Wait until it does. Otherwise stop all its instances, and look in its data before you change anything.',
        end,
      ];
  }
}

function withoutHandler({ publishes, position }: BranchView, { saga }: TransactionView): Child {
  if (saga?.refused) return 'Nothing of it ran. This only dismisses it, so first start it again if it is still wanted.';
  if (saga?.steps.find((step) => step.position === position)?.role === 'function') {
    return 'The run ends as confirmed, with no result, and the rest of its function never runs. This is final.';
  }
  if (publishes) return ['The message ', code(publishes), ' will not be published. This is final.'];
  return 'Tercet counts this as done, with no result, and goes on. This is final.';
}
