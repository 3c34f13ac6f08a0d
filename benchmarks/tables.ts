// The results as plain text.
import type { Drain } from './scenarios/backlog.js';
import type { Comparison } from './scenarios/compare.js';
import type { Operated } from './scenarios/console.js';
import type { Idle } from './scenarios/idle.js';
import type { Latency } from './scenarios/latency.js';
import type { Neighbourly } from './scenarios/neighbours.js';
import type { OutboxDrain } from './scenarios/outbox-backlog.js';
import type { RelayRate } from './scenarios/relay.js';
import type { Soak } from './scenarios/soak.js';
import type { StepCost } from './scenarios/long-run.js';
import type { Resting } from './scenarios/waiting-sagas.js';
import type { Spread } from './statistics.js';

type Row = Record<string, string | undefined>;

function titleOf({ engine, workload, callers, wait }: Comparison): string {
  return `${engine}, ${workload}, ${callers} ${callers === 1 ? 'caller' : 'callers'}, wait ${wait}`;
}

export function byCell(results: readonly Comparison[]): [string, Comparison[]][] {
  return [...new Set(results.map(titleOf))].map((title) => [title, results.filter((one) => titleOf(one) === title)]);
}

export function comparisonTables(results: readonly Comparison[]): string {
  const tables = byCell(results).map(([title, cell]) => {
    const rates = cell.map((one) => ({
      '': one.name,
      'transfers/s (range)': withRange(one.perSecond, 0),
      'p50 ms': one.p50Ms.toFixed(1),
      'p99 ms': one.p99Ms.toFixed(1),
      '× baseline': one.toBaseline?.toFixed(2),
      '× other build': one.toOtherBuild?.toFixed(2),
      '× DBOS': one.toDbos?.toFixed(2),
      '× Restate': one.toRestate?.toFixed(2),
      '× DTM': one.toDtm?.toFixed(2),
      'p50 × DTM': one.p50ToDtm?.toFixed(2),
      '× empty log': one.toEmptyLog?.toFixed(2),
      'commits each': one.commits?.toFixed(2),
    }));
    const usage = cell.map(({ name, cpuMs, peakMb }) => ({
      'CPU ms each / peak MB': name,
      ...Object.fromEntries(
        ['load', 'bankA', 'bankB', 'coordinator', 'coordinatorB', 'restate', 'link', 'database'].map((role) => [
          role,
          cpuMs[role] === undefined ? undefined : `${cpuMs[role].toFixed(3)} / ${peakMb[role]?.toFixed(0)}`,
        ]),
      ),
      all: Object.values(cpuMs)
        .reduce((sum, ms) => sum + ms, 0)
        .toFixed(3),
    }));
    return [title, table(rates), ...(cell[0]?.cpuMs.load === undefined ? [] : [table(usage)])].join('\n');
  });
  return tables.join('\n\n');
}

export function consoleTables(results: readonly Operated[]): string {
  const tables = results.map(({ engine, finished, queries, costs }) => {
    const times = queries.map(({ name, ms }) => ({ '': name, 'ms (range)': withRange(ms, 1) }));
    const rates = costs.map(({ cell, plain, operated, ran, kept, answered }) => ({
      '': cell,
      'transfers/s (range)': withRange(plain, 0),
      operated: withRange(operated, 0),
      ratio: (operated.median / plain.median).toFixed(2),
      'screens and scrapes': String(answered),
      'not yet purged': `${kept} of ${ran}`,
    }));
    return `${engine}, ${finished} finished\n${table(times)}\n\n${table(rates)}`;
  });
  return tables.join('\n\n');
}

export function backlogTable(results: readonly Drain[]): string {
  return table(
    results.map((drain) => ({
      '': drain.engine,
      backlog: String(drain.size),
      'ms each (range)': withRange(drain.msPerTransaction, 3),
      '× first': drain.toFirst.toFixed(2),
      'coordinator peak MB': drain.coordinatorPeakMb?.toFixed(0),
    })),
  );
}

export function soakTable(results: readonly Soak[]): string {
  return table(
    results.map((soak) => ({
      '': `${soak.engine}, ${soak.workload}`,
      transfers: String(soak.transfers),
      'coordinator peak MB': soak.peakMb?.toFixed(0),
      'growth MB': soak.growthMb.toFixed(1),
      verdict: soak.flat ? 'flat' : 'not flat',
    })),
  );
}

export function idleTable(results: readonly Idle[]): string {
  return table(
    results.map((idle) => ({
      '': idle.engine,
      'statements/s': idle.statementsPerSecond.toFixed(1),
      'background/s': idle.backgroundPerSecond.toFixed(1),
    })),
  );
}

export function waitingTable(results: readonly Resting[]): string {
  return table(
    results.map((rest) => ({
      '': rest.engine,
      waiting: String(rest.waiting),
      'coordinator resting MB': known(rest.restingMb, 0),
      'peak MB': known(rest.peakMb, 0),
      'service resting MB': known(rest.serviceRestingMb, 0),
      'service peak MB': known(rest.servicePeakMb, 0),
      'statements/s': known(rest.statementsPerSecond, 1),
      'coordinator CPU ms/s': known(rest.coordinatorCpuMsPerSecond, 0),
      'database CPU ms/s': known(rest.databaseCpuMsPerSecond, 0),
      'signalled and finished': String(rest.signalled),
    })),
  );
}

export function longRunTable(results: readonly StepCost[]): string {
  return table(
    results.map((cost) => ({
      '': cost.engine,
      'steps in a run': String(cost.steps),
      'ms a step': cost.msPerStep.toFixed(2),
      '× short': cost.toShort.toFixed(2),
      'coordinator peak MB': known(cost.coordinatorPeakMb, 0),
      'service peak MB': known(cost.servicePeakMb, 0),
    })),
  );
}

export function relayTable(results: readonly RelayRate[]): string {
  return table(
    results.map((rate) => ({
      '': `${rate.engine}, ${rate.name}`,
      messages: String(rate.messages),
      bytes: String(rate.bytes),
      'messages/s (range)': withRange(rate.perSecond, 0),
      '× bare': rate.toBare.toFixed(2),
      'sender CPU ms each': known(rate.senderCpuMs, 3),
      'database CPU ms each': known(rate.databaseCpuMs, 3),
    })),
  );
}

export function outboxTable(results: readonly OutboxDrain[]): string {
  return table(
    results.map((drain) => ({
      '': `${drain.engine}, keys ${drain.keys}`,
      backlog: String(drain.messages),
      'messages/s': drain.perSecond.toFixed(0),
      '× small backlog': drain.toSmall.toFixed(2),
      'relay peak MB': known(drain.peakMb, 0),
      'growth MB': known(drain.growthMb, 1),
      verdict: Number.isNaN(drain.growthMb) ? 'too short to tell' : drain.flat ? 'flat' : 'not flat',
    })),
  );
}

export function latencyTable(results: readonly Latency[]): string {
  return table(
    results.map((latency) => ({
      '': `${latency.engine}, ${latency.transport}`,
      messages: String(latency.messages),
      'p50 ms (range)': withRange(latency.p50Ms, 1),
      'p99 ms': latency.p99Ms.toFixed(1),
      'p50 × first': latency.p50ToFirst.toFixed(2),
    })),
  );
}

export function neighboursTable(results: readonly Neighbourly[]): string {
  return table(
    results.map(({ engine, neighbour, callers, alone, atFirst, beside, neighbourRuns }) => ({
      '': `${engine}, ${neighbour}`,
      callers: String(callers),
      failed: String(alone.failed + atFirst.failed + beside.failed),
      'transfers/s alone': alone.perSecond.toFixed(0),
      beside: beside.perSecond.toFixed(0),
      'p99 ms alone': alone.p99Ms.toFixed(1),
      'at first': atFirst.p99Ms.toFixed(1),
      then: beside.p99Ms.toFixed(1),
      '× alone': (beside.p99Ms / alone.p99Ms).toFixed(2),
      "neighbour's runs": String(neighbourRuns),
    })),
  );
}

function known(value: number | undefined, digits: number): string | undefined {
  return Number.isFinite(value) ? value?.toFixed(digits) : undefined;
}

function withRange({ median, min, max }: Spread, digits: number): string {
  return `${median.toFixed(digits)} (${min.toFixed(digits)}–${max.toFixed(digits)})`;
}

/** Leaves out the columns that have no value. */
function table(rows: readonly Row[]): string {
  const headings = Object.keys(rows[0] ?? {}).filter((heading) => rows.some((row) => row[heading] !== undefined));
  const lines = [headings, ...rows.map((row) => headings.map((heading) => row[heading] ?? '-'))];
  const align = (text: string, column: number): string => {
    const width = Math.max(...lines.map((line) => line[column]?.length ?? 0));
    return column === 0 ? text.padEnd(width) : text.padStart(width);
  };
  return lines.map((line) => `  ${line.map(align).join('  ')}`).join('\n');
}
