// Gauges, for an application that has registered an OpenTelemetry meter provider. Without one, nothing is measured.
import { type Attributes, type BatchObservableCallback, metrics } from '@opentelemetry/api';

const METER_NAME = 'tercet';

/** One queue at one moment. */
export interface QueueReading {
  readonly kind: string;
  readonly name: string;
  readonly depth: number;
  readonly ageMs: number;
  /** Absent for a queue that is a table. */
  readonly held?: number;
}

/** Calls `read` at each collection, until the returned function is called. */
export function observeQueues(service: string, read: () => QueueReading[] | Promise<QueueReading[]>): () => void {
  const meter = metrics.getMeter(METER_NAME);
  const gauge = (name: string, unit: string, description: string) =>
    meter.createObservableGauge(`tercet.queue.${name}`, { unit, description });
  const depths = gauge('depth', '{item}', 'Work that is waiting for its turn.');
  const ages = gauge('age', 's', 'How long the oldest has waited.');
  const connections = gauge('connections', '{connection}', 'Database connections that the queue holds.');
  const collect: BatchObservableCallback = async (result) => {
    for (const { kind, name, depth, ageMs, held } of await read()) {
      const attributes: Attributes = {
        'tercet.service': service,
        'tercet.queue.kind': kind,
        'tercet.queue.name': name,
      };
      result.observe(depths, depth, attributes);
      result.observe(ages, ageMs / 1000, attributes);
      if (held !== undefined) result.observe(connections, held, attributes);
    }
  };
  const gauges = [depths, ages, connections];
  meter.addBatchObservableCallback(collect, gauges);
  return () => meter.removeBatchObservableCallback(collect, gauges);
}
