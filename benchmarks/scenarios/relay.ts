import { type Bench, progress } from '../bench.js';
import { withRelayRig } from '../messaging/relay-rig.js';
import { inTurn, median, type Spread, spreadOf } from '../statistics.js';
import { cpuMs } from '../usage.js';

const MESSAGES = 30_000;
const WARM_UP_MESSAGES = 10_000;

export interface RelayRate {
  readonly engine: string;
  readonly name: string;
  readonly messages: number;
  readonly bytes: number;
  readonly perSecond: Spread;
  readonly toBare: number;
  /** For each message. The broker's is not counted. */
  readonly senderCpuMs: number;
  readonly databaseCpuMs: number;
}

interface Sender {
  readonly name: string;
  readonly pid: number;
  readonly prepare?: () => Promise<void>;
  readonly send: () => Promise<void>;
}

/** Each sender's time includes connecting to the broker and leaving it. */
export function relay(bench: Bench): Promise<RelayRate[]> {
  const { store, options } = bench;
  const { messages = MESSAGES, repeats } = options;
  return withRelayRig(bench, async (rig) => {
    const { outbox, queue } = rig;
    const warmUpMessages = options.warmup > 0 ? Math.min(WARM_UP_MESSAGES, messages) : 1;
    await outbox.fill(warmUpMessages, options.keys[0] ?? 'own');
    await rig.drain();
    const sample = await queue.checkAndEmpty(warmUpMessages);
    await queue.publishBare(sample, warmUpMessages);
    await queue.checkAndEmpty(warmUpMessages);

    const senders: Sender[] = options.keys.map((keys) => ({
      name: `relay, keys ${keys}`,
      pid: rig.pid,
      prepare: () => outbox.fill(messages, keys),
      send: () => rig.drain(),
    }));
    senders.push({ name: 'bare amqplib', pid: process.pid, send: () => queue.publishBare(sample, messages) });
    const results = senders.map((sender) => ({ sender, rates: [] as number[], cpu: [] as number[][] }));
    for (let repeat = 0; repeat < repeats; repeat++) {
      for (const { sender, rates, cpu } of inTurn(results, repeat)) {
        await sender.prepare?.();
        const usedMs = (): number[] => [sender.pid, store.pid ?? NaN].map((pid) => cpuMs(pid) ?? NaN);
        const [beforeMs, startMs] = [usedMs(), performance.now()];
        await sender.send();
        rates.push((messages / (performance.now() - startMs)) * 1000);
        cpu.push(usedMs().map((ms, index) => (ms - (beforeMs[index] ?? NaN)) / messages));
        await queue.checkAndEmpty(messages);
        progress(`${store.engine} ${repeat + 1}/${repeats} ${sender.name}: ${rates.at(-1)?.toFixed(0)}/s`);
      }
    }
    return results.map(({ sender, rates, cpu }) => ({
      engine: store.engine,
      name: sender.name,
      messages,
      bytes: sample.content.length,
      perSecond: spreadOf(rates),
      toBare: median(rates) / median(results.at(-1)?.rates ?? []),
      senderCpuMs: median(cpu.map(([sender = NaN]) => sender)),
      databaseCpuMs: median(cpu.map(([, database = NaN]) => database)),
    }));
  });
}
