import { mkdirSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus, totalmem } from 'node:os';
import { dirname, join } from 'node:path';
import { Bench, progress } from './bench.js';
import { drawChart } from './chart.js';
import { parseOptions } from './options.js';
import { startProfile } from './profile.js';
import { backlog } from './scenarios/backlog.js';
import { compare } from './scenarios/compare.js';
import { consoleQueries } from './scenarios/console.js';
import { fullLog } from './scenarios/full-log.js';
import { idle } from './scenarios/idle.js';
import { latency } from './scenarios/latency.js';
import { longRun } from './scenarios/long-run.js';
import { neighbours } from './scenarios/neighbours.js';
import { outboxBacklog } from './scenarios/outbox-backlog.js';
import { relay } from './scenarios/relay.js';
import { soak } from './scenarios/soak.js';
import { waitingSagas } from './scenarios/waiting-sagas.js';
import { Store } from './store.js';
import {
  backlogTable,
  comparisonTables,
  consoleTables,
  idleTable,
  latencyTable,
  longRunTable,
  neighboursTable,
  outboxTable,
  relayTable,
  soakTable,
  waitingTable,
} from './tables.js';

const options = parseOptions(process.argv.slice(2));
const { scenario, server, chart, profile } = options;

try {
  if (profile) mkdirSync(profile, { recursive: true });
  if (chart) mkdirSync(dirname(chart), { recursive: true });
  const writeProfile = await startProfile(profile && join(profile, 'load.cpuprofile'));
  if (scenario === 'backlog') await report(backlog, backlogTable);
  else if (scenario === 'console') await report(consoleQueries, consoleTables);
  else if (scenario === 'soak') await report(soak, soakTable);
  else if (scenario === 'idle') await report(idle, idleTable);
  else if (scenario === 'waiting-sagas') await report(waitingSagas, waitingTable);
  else if (scenario === 'long-run') await report(longRun, longRunTable);
  else if (scenario === 'relay') await report(relay, relayTable);
  else if (scenario === 'outbox-backlog') await report(outboxBacklog, outboxTable);
  else if (scenario === 'neighbours') await report(neighbours, neighboursTable);
  else if (scenario === 'latency') await report(latency, latencyTable);
  else {
    const results = await report(scenario === 'compare' ? compare : fullLog, comparisonTables);
    if (chart) writeFileSync(chart, drawChart(results));
  }
  await writeProfile();
} catch (error) {
  console.error(`The benchmark failed. ${error instanceof Error ? error.message : String(error)}`);
  process.exitCode = 1;
}

async function report<T>(run: (bench: Bench) => Promise<T[]>, format: (results: T[]) => string): Promise<T[]> {
  const results: T[] = [];
  for (const engine of server ? [undefined] : options.engines) {
    progress(engine ? `starting ${engine}` : 'connecting to the server');
    const bench = new Bench(await (engine ? Store.start(engine) : Store.connect(server ?? '')), options);
    results.push(...(await run(bench).finally(() => bench.close())));
  }
  const machine = {
    cpu: cpus()[0]?.model,
    cores: availableParallelism(),
    memoryGb: Math.round(totalmem() / 2 ** 30),
    node: process.version,
  };
  const { seconds, repeats, warmup, accounts, pool } = options;
  const heading = `${machine.cores} cores of ${machine.cpu}, ${machine.memoryGb} GB, Node ${machine.node}`;
  console.log(
    options.json
      ? JSON.stringify({ scenario, machine, method: { seconds, repeats, warmup, accounts, pool }, results }, null, 2)
      : `${heading}\n\n${format(results)}\n\nThe books were right after every run.`,
  );
  return results;
}
