import type { BranchView, SagaStepView, ScopeView, TransactionView } from '../../admin-api/contract.js';
import { number } from '../format.js';
import { type Child, h } from '../ui/dom.js';
import { ago, badges, code, empty, errorText, facts, moment, muted, payload } from '../ui/widgets.js';
import { repairButtons } from './repair.js';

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
  const { position, service, action, phase, state, stuck, paused, failures, dueMs, resolved, publishes, held } = branch;
  const { nowMs, saga } = transaction;
  const step = saga?.steps.find((each) => each.position === position);
  const repairs = repairButtons(branch, transaction);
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
        badges(held ? 'held' : (ownState ?? state), stuck && 'stuck', paused && 'paused'),
      ),
    ),
    facts([
      publishes ? ['Topic', code(publishes)] : ['Arguments', payload(branch.arguments)],
      ['Failures', failures > 0 && number(failures)],
      ['Last error', errorText(branch.lastError)],
      ['Due', state === 'waiting' && dueMs !== undefined && moment(dueMs, nowMs)],
      ['Waits for', state === 'blocked' && 'The branch ahead of it to finish'],
      ['Held', held && ['By ', code(held.actor), ', ', ago(held.atMs, nowMs)]],
      ['Resolved', resolved && ['By ', code(resolved.actor), ', ', ago(resolved.atMs, nowMs), ': ', resolved.reason]],
      ['Database', branch.database !== '' && muted(code(branch.database))],
    ]),
    repairs && h('div', { class: 'actions' }, repairs),
  );
}
