import { isConfirmed, type Violation } from './checker.js';
import type { Load } from './load.js';

const EXAMPLES_MAX = 3;
const ERRORS_SHOWN_MAX = 25;

const sum = (counts: Map<string, number>): number => [...counts.values()].reduce((total, count) => total + count, 0);

function printCounts(counts: [string, number][]): void {
  for (const [name, count] of counts) console.log(`${String(count).padStart(8)}  ${name}`);
}

export function printTotals({ transfers, errors }: Load, faults: Map<string, number>, verbose: boolean): void {
  const confirmed = transfers.filter(isConfirmed);
  const unknown = transfers.filter(({ answers }) => answers.includes('unknown'));
  console.log(`\nTransfers confirmed: ${confirmed.length}`);
  printCounts([
    ['others were refused or failed', transfers.length - confirmed.length],
    ['were sent more than once', transfers.filter(({ answers }) => answers.length > 1).length],
    ['had an unknown outcome, asked for by key', unknown.length],
    ['of those proved to be confirmed', unknown.filter(isConfirmed).length],
  ]);
  console.log(`Faults that hit work in flight: ${sum(faults)}`);
  printCounts([...faults].sort());
  console.log(`Caller errors: ${sum(errors)}`);
  if (verbose) printCounts([...errors].sort(([, a], [, b]) => b - a).slice(0, ERRORS_SHOWN_MAX));
}

export function printViolations(violations: Violation[]): void {
  for (const rule of new Set(violations.map((violation) => violation.rule))) {
    const broken = violations.filter((violation) => violation.rule === rule);
    console.log(`\nVIOLATION: ${rule} (${broken.length})`);
    for (const { detail } of broken.slice(0, EXAMPLES_MAX)) console.log(`  ${detail}`);
  }
}
