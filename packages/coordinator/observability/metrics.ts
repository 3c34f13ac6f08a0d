import { Registry } from 'prom-client';
import type { Engine } from '../engine.js';
import { countEvents } from './event-metrics.js';
import { addLogGauges, addProcessMetrics } from './state-metrics.js';

export interface Metrics {
  /** Is the `metrics` option of `serveAdmin`. */
  readonly render: () => Promise<{ contentType: string; body: string }>;
  stop(): void;
}

/** Counts what the engine does from now on, on a registry that nothing else in the process shares. */
export function startMetrics(engine: Pick<Engine, 'observe' | 'gauges' | 'ready' | 'writeFault'>): Metrics {
  const registry = new Registry();
  addProcessMetrics(registry);
  const readGauges = addLogGauges(registry, engine);
  return {
    stop: engine.observe(countEvents(registry)),
    async render() {
      await readGauges();
      return { contentType: registry.contentType, body: await registry.metrics() };
    },
  };
}
