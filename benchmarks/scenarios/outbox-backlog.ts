import { type Bench, progress } from '../bench.js';
import { type RelayRig, withRelayRig } from '../messaging/relay-rig.js';
import type { Keys } from '../options.js';
import { memoryMb } from '../usage.js';
import { judgeFlatness, type Soak } from './soak.js';

const MESSAGES = 1_000_000;
const SAMPLE_INTERVAL_MS = 250;
const SAMPLES_PER_PROGRESS = 40;
/** The small backlog, which is drained before and after the large one, is this many times smaller. */
const SMALLER_BY = 50;

export interface OutboxDrain extends Pick<Soak, 'engine' | 'peakMb' | 'growthMb' | 'flat'> {
  readonly keys: Keys;
  readonly messages: number;
  readonly perSecond: number;
  /** Against the better of the small backlog's two rates. */
  readonly toSmall: number;
  /** The resident memory of the relay's process, which includes the TypeScript loader's thread. */
  readonly samplesMb: number[];
}

export async function outboxBacklog(bench: Bench): Promise<OutboxDrain[]> {
  const { messages = MESSAGES } = bench.options;
  const small = Math.ceil(messages / SMALLER_BY);
  if (memoryMb(process.pid, 'VmRSS') === undefined) throw new Error('Memory is read from /proc, so this needs Linux.');
  return await withRelayRig(bench, async (rig) => {
    const results: OutboxDrain[] = [];
    for (const keys of bench.options.keys) {
      const before = await drainOnce(rig, small, keys);
      const large = await drainOnce(rig, messages, keys);
      const after = await drainOnce(rig, small, keys);
      results.push({
        engine: bench.store.engine,
        keys,
        messages,
        toSmall: large.perSecond / Math.max(before.perSecond, after.perSecond),
        peakMb: memoryMb(rig.pid, 'VmHWM'),
        ...judgeFlatness(large.samplesMb),
        ...large,
      });
    }
    return results;
  });
}

async function drainOnce(
  rig: RelayRig,
  messages: number,
  keys: Keys,
): Promise<Pick<OutboxDrain, 'perSecond' | 'samplesMb'>> {
  await rig.outbox.fill(messages, keys);
  const samplesMb: number[] = [];
  const sampler = setInterval(() => {
    const taken = samplesMb.push(memoryMb(rig.pid, 'VmRSS') ?? NaN);
    if (taken % SAMPLES_PER_PROGRESS === 0) progress(`draining: ${samplesMb.at(-1)?.toFixed(0)} MB`);
  }, SAMPLE_INTERVAL_MS);
  const startMs = performance.now();
  await rig.drain().finally(() => clearInterval(sampler));
  const perSecond = (messages / (performance.now() - startMs)) * 1000;
  await rig.queue.checkAndEmpty(messages);
  progress(`drained ${messages} at ${perSecond.toFixed(0)}/s`);
  return { perSecond, samplesMb };
}
