import type { ScheduleView } from '../../admin-api/contract.js';
import { call } from '../api.js';
import { timestamp } from '../format.js';
import { transactionLink } from '../links.js';
import { actionButton } from '../ui/action.js';
import { type Child, h } from '../ui/dom.js';
import { ago, badges, card, code, empty, facts, link, moment } from '../ui/widgets.js';
import type { Page } from '../ui/view.js';

export function schedulesPage(): Page {
  return {
    title: 'Schedules',
    live: true,
    async load() {
      const { schedules, truncated, nowMs } = await call('listSchedules', {});
      return [
        truncated && h('p', { class: 'banner warning' }, 'There are too many to list, so some are left out.'),
        schedules.length === 0 &&
          empty('No schedules', 'One appears here once a service that declares it has started.'),
        h(
          'div',
          { class: 'stack', 'data-key': 'schedules' },
          schedules.map((each) => scheduleCard(each, nowMs)),
        ),
      ];
    },
  };
}

function scheduleCard(view: ScheduleView, nowMs: number): Child {
  const { service, schedule, cron, timeZone, saga, nextMs, lastRun, skipped, paused, waitsFor } = view;
  const cause =
    waitsFor === 'lastRun' ? 'Its last run to end' : ['An instance of ', code(service), ' that declares it'];
  return card(
    `${service}/${schedule}`,
    facts([
      ['Starts', code(saga)],
      ['When', [code(cron), ' in ', timeZone]],
      ['Next tick', nextMs !== undefined && moment(nextMs, nowMs)],
      ['Waits for', waitsFor && cause],
      ['Last run', lastRun && link(transactionLink(lastRun.transactionId), timestamp(lastRun.tickMs))],
      ['Skipped', skipped && `From ${timestamp(skipped.fromMs)} to ${timestamp(skipped.toMs)}`],
      [
        'Paused',
        paused && ['By ', code(paused.actor), ', ', ago(paused.atMs, nowMs), paused.reason && [': ', paused.reason]],
      ],
    ]),
    [badges(paused && 'paused', waitsFor && 'overdue'), h('div', { class: 'actions end' }, buttons(view))],
  );
}

function buttons({ service, schedule, paused, waitsFor }: ScheduleView): Child {
  const button = (
    label: string,
    route: `${'pause' | 'resume' | 'trigger' | 'delete'}Schedule`,
    consequence: string,
  ): Child =>
    actionButton({
      label,
      subject: `${service}/${schedule}`,
      consequence,
      run: (reason) => call(route, { service, schedule, reason }),
    });
  return [
    button(
      'Run now',
      'triggerSchedule',
      'One more run starts, with the present time as its input. Its ticks do not move.',
    ),
    paused
      ? button('Resume', 'resumeSchedule', 'It goes on from its next tick. Those of the pause are not made up for.')
      : button(
          'Pause',
          'pauseSchedule',
          'Its ticks get no runs until it is resumed, and are not made up for. Runs that have started go on.',
        ),
    waitsFor === 'instance' &&
      button(
        'Delete',
        'deleteSchedule',
        'Do this if no program will declare it again. The ticks that it has missed are forgotten.',
      ),
  ];
}
