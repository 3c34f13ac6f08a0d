import type { TransactionView } from '../../admin-api/contract.js';
import { call } from '../api.js';
import { explain, isOpen } from '../explain.js';
import { timestamp } from '../format.js';
import { linkTo, type Query } from '../links.js';
import { actionButton } from '../ui/action.js';
import { type Child, h } from '../ui/dom.js';
import { badges, card, code, errorText, facts, link, moment, muted, payload, verdict } from '../ui/widgets.js';
import type { Page } from '../ui/view.js';
import { callTree } from './call-tree.js';
import { sagaSteps } from './saga.js';
import { resumeButton } from './services.js';

const EXTENSION_MS = 60 * 60_000;

export function transactionPage(transactionId: string, { whole }: Query): Page {
  return {
    title: 'Transaction',
    live: whole === undefined,
    async load() {
      const transaction = await call('getTransaction', { transactionId, whole: whole === 'true' || undefined });
      const waiting = transaction.branches.some(({ state }) => state === 'waiting');
      const services = waiting ? await call('listServices', {}).catch(() => undefined) : undefined;
      const explanation = explain(transaction, services);
      const { paused } = explanation;
      return [
        h(
          'p',
          { class: 'subject' },
          h('strong', {}, transaction.key ?? transactionId),
          badges(transaction.status, transaction.stuck && 'stuck'),
        ),
        verdict(explanation, [
          paused === undefined ? retryButton(transaction) : resumeButton(paused),
          signalButtons(transaction),
          extendButton(transaction),
          cancelButton(transaction),
        ]),
        h(
          'div',
          { class: 'columns' },
          h(
            'div',
            { class: 'stack' },
            transaction.saga &&
              card(
                transaction.saga.steps[0]?.role === 'function' ? 'Workflow' : 'Saga',
                sagaSteps(transaction.saga, transaction.nowMs),
              ),
            (!transaction.saga || transaction.branches.length > 0) && card('Call tree', callTree(transaction)),
          ),
          h(
            'div',
            { class: 'stack' },
            card('Details', details(transaction)),
            card('Timeline', timeline(transaction), link(linkTo('audit', { target: transactionId }), 'Audit log')),
          ),
        ),
      ];
    },
  };
}

const isUndecided = ({ status }: TransactionView): boolean => status === 'trying' || status === 'prepared';

function retryButton({ transactionId, key, branches, saga }: TransactionView): Child {
  if (saga?.refused || branches.some(({ held }) => held)) return undefined;
  const idle = saga?.steps
    .filter(({ state }) => state === 'sleeping' || state === 'awaitingSignal')
    .map(({ position }) => position);
  const waits =
    branches.some(
      ({ state, failures, position }) =>
        (state === 'waiting' && !idle?.includes(position)) || (state === 'running' && failures > 0),
    ) || saga?.steps.some(({ state, failures }) => failures > 0 && isOpen(state));
  return (
    waits &&
    actionButton({
      label: 'Retry now',
      subject: key ?? transactionId,
      style: 'primary',
      consequence:
        'Its waiting work runs now, without waiting for its next retry. Work that is done does not run again.',
      run: (reason) => call('retryTransaction', { transactionId, reason }),
    })
  );
}

function signalButtons({ transactionId, key = transactionId, saga }: TransactionView): Child {
  const awaited = saga?.steps.filter(({ state }) => state === 'awaitingSignal') ?? [];
  return awaited.map(({ name: step }) =>
    actionButton(
      {
        label: 'Send signal',
        subject: `${key}, ${step}`,
        style: 'danger',
        field: 'Its value, as JSON (optional)',
        consequence:
          "The saga goes on with this value, as if its sender had sent it. The sender's own then has no effect. This is final.",
        run: (reason, _, value) => call('signalSaga', { transactionId, step, value, reason }),
      },
      ['Send signal ', code(step)],
    ),
  );
}

function extendButton({ transactionId, key, status }: TransactionView): Child {
  return (
    status === 'prepared' &&
    actionButton({
      label: 'Extend hold',
      subject: key ?? transactionId,
      consequence:
        'Its reservations are kept until an hour from now, unless they are held for longer already. An outside system, such as a card company, may end its own reservation sooner.',
      run: (reason) => call('extendHold', { transactionId, holdMs: EXTENSION_MS, reason }),
    })
  );
}

function cancelButton(transaction: TransactionView): Child {
  const { transactionId, key, saga, branches } = transaction;
  const noReturn = saga?.steps.findLast((step) => step.pointOfNoReturn);
  const overrules = branches.some(({ position, outcomeUnknown }) => outcomeUnknown && position === noReturn?.position);
  return (
    isUndecided(transaction) &&
    noReturn?.state !== 'done' &&
    actionButton({
      label: 'Cancel transaction',
      subject: key ?? transactionId,
      style: 'danger',
      consequence: overrules
        ? 'Its point of no return may have happened. Do this only if the other system says that it did not: the earlier steps are undone, and a fresh run would repeat it under a new key. This is final.'
        : 'All that it has done or reserved is undone, and it can never be confirmed. This is final.',
      run: (reason) => call('cancelTransaction', { transactionId, reason }),
    })
  );
}

function details(transaction: TransactionView): Child {
  const { transactionId, key, service, kind, createdMs, deadlineMs, finishedMs, reason, nowMs } = transaction;
  const { value, onSettled } = transaction;
  return facts([
    ['Id', code(transactionId)],
    ['Key', key !== undefined && code(key)],
    ['Kind', kind],
    ['Started by', link(linkTo('transactions', { service }), service)],
    ['Started', moment(createdMs, nowMs)],
    ['Deadline', isUndecided(transaction) && deadlineMs !== undefined && moment(deadlineMs, nowMs)],
    ['Finished', finishedMs !== undefined && moment(finishedMs, nowMs)],
    ['Confirmed with', value && payload(value)],
    ['Once confirmed', onSettled?.confirmed && ['Publishes ', code(onSettled.confirmed)]],
    ['Once cancelled', onSettled?.cancelled && ['Publishes ', code(onSettled.cancelled)]],
    ['Cancelled by', reason?.by && [`The ${reason.by.kind} `, code(reason.by.name)]],
    ['Cancelled for', errorText(reason?.message)],
    ['Refused with', reason?.name !== undefined && [code(reason.name), reason.refusal && payload(reason.refusal)]],
  ]);
}

const EVENT_TONES: Record<string, string> = { failed: 'bad', stuck: 'bad', done: 'good', operator: 'busy' };

function timeline({ timeline }: TransactionView): Child {
  const events = timeline.map(({ type, atMs, position, text }) => {
    const notes = [atMs !== undefined && timestamp(atMs), position !== undefined && `branch ${position}`];
    const note = h('small', {}, muted(notes.filter(Boolean).join(' · ')));
    return h('li', { class: EVENT_TONES[type] ?? 'plain' }, h('p', {}, text), note);
  });
  return h('ol', { class: 'timeline' }, events);
}
