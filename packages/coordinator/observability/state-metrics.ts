// The metrics that are read at each scrape, and so cost nothing in between.
import { Counter, Gauge, type Registry } from 'prom-client';
import { settlesWithin } from '../../kit/environment.js';
import { systemClock } from '../../kit/system.js';
import type { Engine } from '../engine.js';
import type { Gauges } from '../operator/cluster.js';
import type { QueueGauge } from '../operator/waiting.js';

/** Well inside Prometheus's usual ten seconds, so that a log that hangs does not take the other metrics with it. */
const READ_TIMEOUT_MS = 3_000;

/** Returns the function that brings them up to date. */
export function addLogGauges(
  registry: Registry,
  engine: Pick<Engine, 'gauges' | 'ready' | 'writeFault'>,
): () => Promise<void> {
  let latest: Gauges | undefined;

  function gauge(name: string, help: string, read: () => number | undefined): void {
    registry.registerMetric(
      new Gauge({
        name,
        help,
        registers: [],
        collect() {
          const value = read();
          // An old or zero count would hide an outage.
          if (value === undefined) this.remove({});
          else this.set(value);
        },
      }),
    );
  }

  function labelled(labelNames: string[], name: string, help: string, read: () => [string[], number][]): void {
    registry.registerMetric(
      new Gauge({
        name,
        help,
        labelNames,
        registers: [],
        collect() {
          this.reset();
          for (const [labels, value] of read()) this.labels(...labels).inc(value);
        },
      }),
    );
  }

  function gaugeBy(label: string, name: string, help: string, read: () => Record<string, number> | undefined): void {
    labelled([label], name, help, () => Object.entries(read() ?? {}).map(([key, value]) => [[key], value]));
  }

  function queueGauge(metric: string, help: string, read: (queue: QueueGauge) => number): void {
    labelled(['service', 'kind', 'name'], metric, help, () =>
      (latest?.queues ?? []).map((queue) => [[queue.service, queue.kind, queue.name], read(queue)]),
    );
  }

  gauge('tercet_ready', 'Whether this coordinator takes work.', () => Number(engine.ready));
  const isWritable = (): boolean => engine.writeFault === undefined;
  gauge('tercet_log_up', 'Whether the log can be read and written.', () =>
    Number(latest !== undefined && isWritable()),
  );
  gauge('tercet_log_writable', 'Whether the log takes writes.', () => Number(isWritable()));
  gaugeBy('status', 'tercet_transactions_unfinished', 'Unfinished transactions.', () => latest?.backlog);
  gauge('tercet_transactions_stuck', 'Transactions that are flagged stuck.', () => latest?.stuck);
  gauge('tercet_transactions_waiting', 'Transactions with work that nobody can take.', () => latest?.waiting);
  gauge(
    'tercet_oldest_unfinished_age_seconds',
    'The age of the oldest unfinished transaction.',
    () => latest && latest.oldestUnfinishedAgeMs / 1000,
  );
  queueGauge('tercet_queue_depth', 'Transactions whose work waits in the log for its turn.', ({ depth }) => depth);
  queueGauge('tercet_queue_age_seconds', 'How long the oldest of them has waited.', ({ ageMs }) => ageMs / 1000);
  gaugeBy('state', 'tercet_messages', 'Stored messages that are not finished.', () => latest?.messages);
  labelled(['service', 'place', 'state'], 'tercet_dead_letters', 'Messages that are dead, failing or unsent.', () =>
    (latest?.letters ?? []).map(({ service, place, state, count }) => [[service, place, state], count]),
  );
  gauge('tercet_services_paused', 'Services whose phase two is paused.', () => latest?.pausedServices);

  return async () => {
    let read: Gauges | undefined;
    const reading = async (): Promise<unknown> => (read = await engine.gauges());
    await settlesWithin(systemClock, READ_TIMEOUT_MS, reading());
    latest = read;
  };
}

/** prom-client's own set starts samplers that cannot be stopped, and has names that promtool rejects. */
export function addProcessMetrics(registry: Registry): void {
  const gauges = {
    tercet_process_resident_memory_bytes: ['Resident memory.', () => process.memoryUsage.rss()],
    tercet_process_heap_used_bytes: ["The JavaScript heap's use.", () => process.memoryUsage().heapUsed],
    tercet_process_start_time_seconds: ['When the process started, in Unix time.', () => performance.timeOrigin / 1000],
  } as const;
  const counters = {
    tercet_process_cpu_seconds_total: ['User and system CPU time.', cpuSeconds],
    tercet_process_event_loop_busy_seconds_total: [
      'Time for which the event loop was not idle.',
      () => performance.eventLoopUtilization().active / 1000,
    ],
  } as const;

  for (const [Metric, table] of [
    [Gauge, gauges],
    [Counter, counters],
  ] as const) {
    for (const [name, [help, read]] of Object.entries<readonly [string, () => number]>(table)) {
      function collect(this: Pick<Counter, 'reset' | 'inc'>): void {
        this.reset();
        this.inc(read());
      }
      registry.registerMetric(new Metric({ name, help, registers: [], collect }));
    }
  }
}

function cpuSeconds(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1e6;
}
