import type { Violation } from './violation.js';
import type { Total } from './workload.js';

const EXAMPLES_MAX = 3;
const ERRORS_SHOWN_MAX = 25;

const sum = (counts: Map<string, number>): number => [...counts.values()].reduce((total, count) => total + count, 0);

function printCounts(counts: [string, number][]): void {
  for (const [name, count] of counts) console.log(`${String(count).padStart(8)}  ${name}`);
}

export function printTotals(
  totals: Total[],
  faults: Map<string, number>,
  errors: Map<string, number>,
  verbose: boolean,
): void {
  console.log();
  for (const { name, count, parts } of totals) {
    console.log(`${name}: ${count}`);
    printCounts(parts);
  }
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
