import type { CappedCount, Overview, Quantiles, ServiceView } from '../../admin-api/contract.js';
import { call } from '../api.js';
import { capped, duration, number } from '../format.js';
import { linkTo, transactionLink } from '../links.js';
import { withSample } from '../samples.js';
import { type Chart, chart, type Series } from '../ui/chart.js';
import { type Child, h } from '../ui/dom.js';
import { card, code, link } from '../ui/widgets.js';
import type { Page } from '../ui/view.js';
import { causesCard } from './causes.js';
import { transactionTable } from './transactions.js';

/** Enough to see a pattern. The rest are a link away. */
const STUCK_SHOWN = 5;
const AGE_TOPS_MS = [10, 30, 60, 300, 900, 1_800, 3_600, 10_800, 21_600, 43_200, 86_400].map((s) => s * 1_000);
const STUCK_LINK = linkTo('transactions', { stuck: 'true' });
const DEAD_LINK = linkTo('dead-letters');

let history: Overview[] = [];

export function overviewPage(): Page {
  return {
    title: 'Overview',
    live: true,
    async load() {
      const [overview, { services }, causes] = await Promise.all([
        call('overview', {}),
        call('listServices', {}),
        call('listCauses', {}),
      ]);
      const { writeFault } = overview;
      const stopped = services.flatMap(stoppedBanner);
      history = withSample(history, overview);
      const stuck =
        overview.cluster.stuck.count > 0 && (await call('searchTransactions', { stuck: true, limit: STUCK_SHOWN }));
      const figures = charts(overview).map((spec) => chart(spec, history));
      return [
        writeFault !== undefined &&
          h(
            'p',
            { class: 'banner bad', 'data-key': 'writes' },
            h('span', {}, h('strong', {}, 'The log takes no writes. '), writeFault),
          ),
        health(overview, stopped.length + causes.causes.length > 0 || writeFault !== undefined),
        stopped,
        causesCard(causes),
        stuck &&
          stuck.transactions.length > 0 &&
          card('Stuck transactions', transactionTable(stuck), link(STUCK_LINK, 'See all')),
        h('div', { class: 'charts', 'data-key': 'charts' }, figures),
      ];
    },
  };
}

/** Its work is flagged stuck only after minutes, and is frozen from the start. */
function stoppedBanner({ service, instances, paused, heldBack }: ServiceView): Child[] {
  if (!paused && !heldBack) return [];
  const absence = instances.length === 0 ? ' is not connected' : ' has no instance that can take some of its work';
  const count = heldBack && [
    ' Work that waits for it: ',
    link(linkTo('transactions', { waitingOn: service }), capped(heldBack)),
    '.',
  ];
  const text = h('span', {}, code(service), paused ? ' is paused' : absence, '.', count);
  return [h('p', { class: 'banner warning', 'data-key': `stopped ${service}` }, text)];
}

function deadIn({ cluster: { messages, deadLetters = messages.dead.count } }: Overview): CappedCount {
  return { count: deadLetters, capped: messages.dead.capped };
}

function health(overview: Overview, hasWarnings: boolean): Child {
  const [{ stuck }, dead] = [overview.cluster, deadIn(overview)];
  const tally = (count: CappedCount, noun: string): string => `${capped(count)} ${noun}${count.count === 1 ? '' : 's'}`;
  const stuckLink = stuck.count > 0 && link(STUCK_LINK, tally(stuck, 'stuck transaction'));
  const deadLink = dead.count > 0 && link(DEAD_LINK, tally(dead, 'dead letter'));
  if (!stuckLink && !deadLink) {
    return !hasWarnings && h('p', { class: 'banner good' }, 'Nothing is stuck, and there are no dead letters.');
  }
  const lead = h('strong', {}, 'Needs attention: ');
  return h(
    'p',
    { class: 'banner bad' },
    h('span', {}, lead, stuckLink, stuckLink && deadLink && ' and ', deadLink, '.'),
  );
}

function total(counts: CappedCount[]): CappedCount {
  return { count: counts.reduce((sum, { count }) => sum + count, 0), capped: counts.some((each) => each.capped) };
}

function oldestAgeMs({ nowMs, cluster }: Overview): number {
  return Math.max(0, nowMs - (cluster.oldestUnfinished?.createdMs ?? nowMs));
}

function charts(overview: Overview): Chart[] {
  const { cluster, system } = overview;
  const of = (label: string, tone: Series['tone'], value: Series['value']): Series => ({ label, tone, value });
  const latency = (label: string, tone: Series['tone'], name: keyof Quantiles): Series =>
    of(label, tone, ({ system }) => (system?.settled.samples ? system.settled[name] : undefined));
  const unit = (text: string): Child => h('small', {}, ` ${text}`);

  return [
    {
      title: 'Stuck',
      headline: [link(STUCK_LINK, capped(cluster.stuck)), unit('flagged')],
      format: number,
      series: [of('stuck', cluster.stuck.count > 0 ? 'bad' : 'plain', (each) => each.cluster.stuck.count)],
    },
    {
      title: 'Oldest unfinished',
      headline: cluster.oldestUnfinished
        ? [link(transactionLink(cluster.oldestUnfinished.transactionId), duration(oldestAgeMs(overview))), unit('old')]
        : 'None',
      format: duration,
      tops: AGE_TOPS_MS,
      series: [of('age', 'busy', oldestAgeMs)],
    },
    {
      title: 'Messages',
      headline: [link(DEAD_LINK, capped(deadIn(overview))), unit('dead')],
      format: number,
      series: [
        of('dead', 'bad', (each) => deadIn(each).count),
        of('sending', 'busy', (each) => each.cluster.messages.sending.count),
        of('prepared', 'plain', (each) => each.cluster.messages.prepared.count),
      ],
    },
    {
      title: 'Backlog',
      headline: [capped(total(Object.values(cluster.backlog))), unit('unfinished')],
      format: number,
      series: [
        of('trying', 'busy', (each) => each.cluster.backlog.trying.count),
        of('prepared', 'plain', (each) => each.cluster.backlog.prepared.count),
        of('confirming', 'good', (each) => each.cluster.backlog.confirming.count),
        of('cancelling', 'warning', (each) => each.cluster.backlog.cancelling.count),
      ],
    },
    {
      title: 'Rate',
      headline: [system ? number(system.perSecond.started) : '–', unit('started a second')],
      format: number,
      series: [
        of('started', 'busy', (each) => each.system?.perSecond.started),
        of('confirmed', 'good', (each) => each.system?.perSecond.confirmed),
        of('cancelled', 'warning', (each) => each.system?.perSecond.cancelled),
      ],
    },
    {
      title: 'Latency',
      headline: [system?.settled.samples ? duration(system.settled.p50Ms) : '–', unit('median, start to finish')],
      format: duration,
      series: [latency('p50', 'busy', 'p50Ms'), latency('p95', 'plain', 'p95Ms'), latency('p99', 'warning', 'p99Ms')],
    },
  ];
}
