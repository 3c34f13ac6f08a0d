import type { QueueReading } from '../../../service/extension.js';
import type { QueueTable } from './table.js';

/** Reads a table's backlog for the metrics. A topic that it has once seen stays, at zero, so that its gauge falls. */
export function backlogReader(
  kind: string,
  table: QueueTable,
  topics: Iterable<string>,
): () => Promise<QueueReading[]> {
  const known = new Set(topics);
  return async () => {
    const found = new Map((await table.store.run((sql) => table.backlog(sql))).map((row) => [row.topic, row]));
    for (const topic of found.keys()) known.add(topic);
    return [...known].map((name) => ({ kind, name, depth: 0, ageMs: 0, ...found.get(name) }));
  };
}
