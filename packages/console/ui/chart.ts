import type { Overview } from '../../admin-api/contract.js';
import { duration } from '../format.js';
import { HISTORY_MS } from '../samples.js';
import { type Child, h, svg } from './dom.js';

/** Samples further apart than this were not watched in between, so no line joins them. */
const GAP_MS = 10_000;
const SPANS_MS = [30_000, 60_000, 120_000, 300_000];

export interface Series {
  label: string;
  tone: 'busy' | 'good' | 'warning' | 'bad' | 'plain';
  value(sample: Overview): number | undefined;
}

export interface Chart {
  title: string;
  headline: Child;
  format(value: number): string;
  /** Round values for the top of the axis, if powers of ten do not give them. */
  tops?: number[];
  series: Series[];
}

export function chart(spec: Chart, history: readonly Overview[]): HTMLElement {
  const last = history.at(-1);
  const endMs = last?.nowMs ?? 0;
  const seenMs = endMs - (history[0]?.nowMs ?? 0);
  const spanMs = SPANS_MS.find((span) => span >= seenMs) ?? HISTORY_MS;
  const peak = Math.max(0, ...spec.series.flatMap((series) => history.map((sample) => series.value(sample) ?? 0)));
  const top = spec.tops?.find((value) => value >= peak) ?? roundUp(peak);

  function line(series: Series): SVGElement {
    let path = '';
    let previousMs = -Infinity;
    for (const sample of history) {
      const value = series.value(sample);
      const atMs = sample.nowMs;
      if (value === undefined) continue;
      const point = `${(100 - ((endMs - atMs) / spanMs) * 100).toFixed(2)} ${(100 - (value / top) * 100).toFixed(2)}`;
      // A stroke of no length draws a dot, so that a lone sample shows.
      path += atMs - previousMs > GAP_MS ? `M${point}h0` : `L${point}`;
      previousMs = atMs;
    }
    return svg('path', { class: `line ${series.tone}`, d: path });
  }

  const legend = spec.series.map((series) => {
    const value = last && series.value(last);
    return h(
      'li',
      { class: series.tone },
      `${series.label} `,
      h('b', {}, value === undefined ? '–' : spec.format(value)),
    );
  });
  const label = `${spec.title} over the last ${duration(spanMs)}, at most ${spec.format(peak)}`;
  return h(
    'section',
    { class: 'card chart' },
    h('header', {}, h('h2', {}, spec.title)),
    h('p', { class: 'headline' }, spec.headline),
    h(
      'div',
      { class: 'plot', role: 'img', 'aria-label': label },
      h('div', { class: 'axis y' }, h('span', {}, spec.format(top)), h('span', {}, '0')),
      svg(
        'svg',
        { viewBox: '0 0 100 100', preserveAspectRatio: 'none' },
        svg('path', { class: 'grid', d: 'M0 0H100M0 50H100M0 100H100' }),
        spec.series.map(line).reverse(),
      ),
      h('div', { class: 'axis x' }, h('span', {}, `${duration(spanMs)} ago`), h('span', {}, 'now')),
    ),
    spec.series.length > 1 && h('ul', { class: 'legend' }, legend),
  );
}

function roundUp(value: number): number {
  const magnitude = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return magnitude * ([1, 2, 5].find((step) => step * magnitude >= value) ?? 10);
}
