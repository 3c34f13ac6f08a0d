import type { Services, ServiceView } from '../../admin-api/contract.js';
import { call } from '../api.js';
import { capped } from '../format.js';
import { linkTo, transactionLink } from '../links.js';
import { actionButton } from '../ui/action.js';
import { type Child, h } from '../ui/dom.js';
import { ago, badges, card, code, empty, link, muted, table } from '../ui/widgets.js';
import type { Page } from '../ui/view.js';

export function servicesPage(): Page {
  return {
    title: 'Services',
    live: true,
    async load() {
      const answer = await call('listServices', {});
      const { services, waiting, truncated, nowMs } = answer;
      return [
        truncated && h('p', { class: 'banner warning' }, 'There are too many to list, so some are left out.'),
        waiting.length > 0 && card('Work that no connected instance can take', waitingTable(answer)),
        services.length === 0 && empty('No services are connected', 'A service appears here once it has started.'),
        h(
          'div',
          { class: 'stack instances', 'data-key': 'services' },
          services.map((service) => serviceCard(service, nowMs)),
        ),
      ];
    },
  };
}

function waitingTable({ waiting, nowMs }: Services): Child {
  return table(waiting, (row) => JSON.stringify([row.service, row.action, row.database]), {
    Service: (row) => row.service,
    Action: (row) => code(row.action),
    Database: (row) => code(row.database),
    Transactions: (row) => capped(row.transactions),
    Oldest: (row) => link(transactionLink(row.oldestTransactionId), ago(row.sinceMs, nowMs)),
  });
}

function serviceCard({ service, instances, paused, work }: ServiceView, nowMs: number): Child {
  const state = badges(instances.length > 0 ? 'connected' : 'absent', paused && 'paused');
  const pause = paused && ['Paused by ', code(paused.actor), ' ', ago(paused.atMs, nowMs)];
  return card(
    service,
    [
      paused && h('p', { class: 'banner warning' }, h('span', {}, pause, paused.reason ? [': ', paused.reason] : '.')),
      work &&
        h(
          'p',
          {},
          `Transactions with work here: ${capped(work.failing)} failing, ${capped(work.waiting)} waiting, ${capped(work.held)} held. `,
          link(linkTo('transactions', { waitingOn: service }), 'List them'),
        ),
      instances.length === 0
        ? h('p', { class: 'muted' }, 'No instance is connected. Its work waits until one is.')
        : table(instances, (row) => row.instanceId, {
            Instance: (row) => [code(row.instanceId), h('small', {}, muted('through ', code(row.coordinatorId)))],
            Database: (row) => (row.database === undefined ? muted('none') : code(row.database)),
            Actions: ({ actions }) =>
              actions.length === 0 ? muted('none') : actions.map((name) => [h('code', { class: 'chip' }, name), ' ']),
            Connected: (row) => ago(row.connectedMs, nowMs),
          }),
    ],
    [state, h('div', { class: 'actions end' }, paused ? resumeButton(service) : pauseButton(service))],
  );
}

function pauseButton(service: string): Child {
  return actionButton({
    label: 'Pause',
    subject: service,
    consequence:
      'Its confirms, cancels and saga steps are held back until it is resumed, so what it has reserved stays reserved. ' +
      'Sagas that need it stop, and are cancelled if their timeouts pass meanwhile. New tries still run.',
    run: (reason) => call('pauseService', { service, reason }),
  });
}

export function resumeButton(service: string): Child {
  return actionButton({
    label: 'Resume',
    subject: service,
    style: 'primary',
    consequence: 'All the confirms, cancels and saga steps that were held back for this service will run.',
    run: (reason) => call('resumeService', { service, reason }),
  });
}
