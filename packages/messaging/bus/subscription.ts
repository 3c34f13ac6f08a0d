import { TercetError } from '../../kit/errors.js';
import { checkRetry, type RetryPolicy } from '../../model/transaction/plan.js';
import { checkOptionNames, type Gate, LIMIT_OPTIONS, type Limits, limitsIn } from '../../service/extension.js';
import type { Message, Subscriber } from './message.js';
import { type BusSettings, resolveSettings } from './settings.js';

const OPTION_NAMES = ['retryMax', 'retryForMs', 'handlerTimeoutMs', 'retry', ...LIMIT_OPTIONS];

/** The options of `bus.subscribe`: its limits, its retry policy, and settings that replace the bus's for one topic. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- `@Subscribe` is not told the type of its method's message.
export interface SubscribeOptions<Body = any>
  extends Partial<Pick<BusSettings, 'retryMax' | 'retryForMs' | 'handlerTimeoutMs'>>, Limits<[message: Message<Body>]> {
  /** The message is dead once the subscriber has thrown `attempts` times. `baseMs` and `capMs` default to the bus's. */
  retry?: RetryPolicy;
}

export interface TopicSubscription<Tx> {
  readonly subscriber: Subscriber<Tx>;
  readonly settings: BusSettings;
  /** Given if it has limits. */
  readonly gate?: Gate<[Message]> | undefined;
}

export function checkSubscribeOptions(what: string, options: SubscribeOptions): void {
  checkOptionNames(what, options, OPTION_NAMES);
  resolveSettings(options);
  limitsIn(what, options);
  if (options.retry === undefined) return;
  checkOptionNames(`retry of ${what}`, options.retry, ['attempts', 'baseMs', 'capMs']);
  checkRetry(what, options.retry);
  if (options.retryMax === undefined) return;
  throw new TercetError('INVALID_ARGUMENT', `${what} has both retry and retryMax. Keep one of them.`);
}

/** A policy of the subscriber's own is not stretched by the bus's `retryForMs`, nor its first pause cut by the bus's cap. */
export function settingsOf(options: SubscribeOptions, bus: BusSettings): BusSettings {
  const settings = resolveSettings(options, bus);
  if (!options.retry) return settings;
  const { attempts, baseMs = bus.retryBaseMs, capMs = Math.max(bus.retryCapMs, baseMs) } = options.retry;
  const retryForMs = options.retryForMs ?? 0;
  return { ...settings, retryMax: attempts, retryBaseMs: baseMs, retryCapMs: capMs, retryForMs };
}
