import type { Comparison } from './scenarios/compare.js';
import { byCell } from './tables.js';

const WIDTH = 680;
const MARGIN = 16;
const BAR_LEFT = 110;
const BAR_MAX = 490;
const LINE = 24;

/** One group of bars for each cell, each on its own scale. It has its own background, so it reads on any page. */
export function drawChart(results: readonly Comparison[]): string {
  const shapes: string[] = [];
  let y = MARGIN;
  const text = (x: number, words: string, weight = 'normal'): string =>
    `<text x="${x}" y="${y + 14}" font-weight="${weight}">${words}</text>`;
  for (const [title, cell] of byCell(results)) {
    shapes.push(text(MARGIN, `${title}: transfers a second, median and range`, 'bold'));
    const highest = Math.max(...cell.map(({ perSecond }) => perSecond.max));
    const length = (rate: number): number => Math.round((rate / highest) * BAR_MAX);
    for (const { name, perSecond } of cell) {
      y += LINE;
      const fill = name === 'tercet' ? '#388bfd' : '#8c959f';
      shapes.push(
        text(MARGIN, name),
        `<rect x="${BAR_LEFT}" y="${y}" width="${length(perSecond.median)}" height="18" fill="${fill}"/>`,
        `<path d="M${BAR_LEFT + length(perSecond.min)} ${y + 9}H${BAR_LEFT + length(perSecond.max)}"/>`,
        text(BAR_LEFT + length(perSecond.max) + 8, Math.round(perSecond.median).toLocaleString('en')),
      );
    }
    y += LINE + MARGIN;
  }
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${y}" viewBox="0 0 ${WIDTH} ${y}" role="img">
<title>Transfers a second</title>
<style>
text { font-family: sans-serif; font-size: 13px; fill: #1f2328 } path { stroke: #1f2328 } .page { fill: #fff }
@media (prefers-color-scheme: dark) { text { fill: #e6edf3 } path { stroke: #e6edf3 } .page { fill: #0d1117 } }
</style>
<rect class="page" width="100%" height="100%"/>
${shapes.join('\n')}
</svg>
`;
}
