import type { BranchView, SagaStepView, SagaView, ScopeView, TransactionView } from '../../admin-api/contract.js';
import { call } from '../api.js';
import { number } from '../format.js';
import { actionButton } from '../ui/action.js';
import { type Child, h } from '../ui/dom.js';
import { ago, badges, code, empty, errorText, facts, moment, muted, payload } from '../ui/widgets.js';

/** The work of a step that failed is done too, and a wait is no run. */
const STATES_THAT_WORK_HIDES: SagaStepView['state'][] = ['failed', 'timedOut', 'sleeping', 'awaitingSignal'];

export function callTree(transaction: TransactionView): Child {
  const nodes = [
    ...transaction.scopes.map((scope) => ({ position: scope.position, body: scopeNode(scope) })),
    ...transaction.branches.map((branch) => ({ position: branch.position, body: branchNode(branch, transaction) })),
  ].sort((a, b) => a.position.localeCompare(b.position, 'en', { numeric: true }));
  if (nodes.length === 0) return empty('No branches', 'No action has been tried in this transaction.');

  const root = h('ol', { class: 'tree' });
  // A node hangs from its nearest ancestor that the log knows: a call is logged only once it has something to report.
  const ancestors: { position: string; item: HTMLElement; list?: HTMLElement }[] = [];
  for (const { position, body } of nodes) {
    while (ancestors.length > 0 && !position.startsWith(`${ancestors.at(-1)?.position}.`)) ancestors.pop();
    const parent = ancestors.at(-1);
    const item = h('li', { 'data-key': position }, body);
    (parent ? (parent.list ??= parent.item.appendChild(h('ol'))) : root).append(item);
    ancestors.push({ position, item });
  }
  return root;
}

function scopeNode({ position, type, state, error }: ScopeView): Child {
  const title = h('h3', {}, muted(position), type === 'call' ? ' Call to another service' : ' Attempt');
  return h('div', { class: 'node scope' }, h('header', {}, title, badges(state)), errorText(error?.message));
}

function branchNode(branch: BranchView, transaction: TransactionView): Child {
  const { position, service, action, phase, state, stuck, paused, failures, dueMs, resolved, publishes } = branch;
  const { nowMs, saga } = transaction;
  const step = saga?.steps.find((each) => each.position === position);
  const ownState = step && STATES_THAT_WORK_HIDES.includes(step.state) ? step.state : undefined;
  return h(
    'div',
    { class: stuck ? 'node bad' : 'node' },
    h(
      'header',
      {},
      h('h3', {}, muted(position), ' ', code(action || (step?.name ?? '')), muted(' in '), code(service)),
      h(
        'span',
        {},
        phase && !ownState && muted(`${publishes ? 'publish' : phase} `),
        badges(ownState ?? state, stuck && 'stuck', paused && 'paused'),
      ),
    ),
    facts([
      publishes ? ['Topic', code(publishes)] : ['Arguments', payload(branch.arguments)],
      ['Failures', failures > 0 && number(failures)],
      ['Last error', errorText(branch.lastError)],
      ['Due', state === 'waiting' && dueMs !== undefined && moment(dueMs, nowMs)],
      ['Waits for', state === 'blocked' && 'The branch ahead of it to finish'],
      ['Resolved', resolved && ['By ', code(resolved.actor), ', ', ago(resolved.atMs, nowMs), ': ', resolved.reason]],
      ['Database', branch.database !== '' && muted(code(branch.database))],
    ]),
    phase &&
      (phase === 'confirm' ||
        phase === 'cancel' ||
        branch.outcomeUnknown ||
        transaction.status === 'confirming' ||
        (transaction.status === 'cancelling' && phase === 'run')) &&
      state !== 'done' &&
      h('div', { class: 'actions' }, resolveButton(branch, phase, transaction)),
  );
}

function resolveButton(branch: BranchView, phase: string, { transactionId, saga }: TransactionView): Child {
  const { position, action, service } = branch;
  return actionButton({
    label: 'Mark as resolved',
    subject: `branch ${position}, ${action} in ${service}`,
    style: 'danger',
    needsReason: true,
    consequence: consequenceOf(branch, phase, saga),
    run: (reason = '') => call('resolveBranch', { transactionId, position, reason }),
  });
}

function consequenceOf(
  { service, outcomeUnknown, publishes, position }: BranchView,
  phase: string,
  saga: SagaView | undefined,
): Child {
  if (saga?.refused) return 'Nothing of it ran. This only dismisses it, so first start it again if it is still wanted.';
  if (saga?.steps.find((step) => step.position === position)?.role === 'function') {
    return 'The run ends as confirmed, with no result, and the rest of its function never runs. This is final.';
  }
  if (publishes) return ['The message ', code(publishes), ' will not be published. This is final.'];
  if (outcomeUnknown) {
    return 'The saga goes on as if this step had succeeded, with no result. Do this only if the other system says that it happened. This is final.';
  }
  return [
    `Tercet will count this ${phase} as done, and will not run it. Do this only if you have made its change in `,
    code(service),
    ' by hand: otherwise what it reserved stays reserved. This is final.',
  ];
}
