import { BackgroundJob } from '../../kit/background-job.js';
import { type Environment, settlesWithin } from '../../kit/environment.js';
import { type Backoff, backoffMs } from '../../kit/retry.js';
import type { Engine } from '../engine.js';
import type { EngineEvent } from '../common/events.js';
import { type Alarm, alarmOf, type AlarmSource } from '../operator/alarms.js';
import { type Endpoint, endpointOf, post, type WebhookOptions } from './webhook-request.js';

export type { WebhookOptions };

/** An outage can make thousands stuck at once. The rest are found in the log as these are sent. */
export const PENDING_MAX = 1_000;

/** With the backoff, between half an hour and an hour of trying. */
export const ATTEMPTS_MAX = 20;
const BACKOFF: Backoff = { baseMs: 1_000, capMs: 300_000 };

const REQUESTS_AT_ONCE = 8;
const REQUEST_TIMEOUT_MS = 10_000;

/** How long a stop waits for the requests in flight. */
const STOP_GRACE_MS = 1_000;

/** A new notice wakes the job. */
const IDLE_MS = 3_600_000;

/** How often the log is searched for notices that are owed. One that is found twice running has been left by its coordinator. */
export const SEARCH_INTERVAL_MS = 10_000;
const SEARCH_SOON_MS = 500;

export interface Webhook {
  /** Leaves the notices that are still pending to another coordinator, and logs how many. */
  stop(): Promise<void>;
}

interface Notice {
  readonly id: string;
  readonly body: string;
  /** Names its transaction or message in the log. */
  readonly subject: object;
  attempts: number;
  dueMs: number;
}

/**
 * Posts a notice when a transaction becomes stuck or a message dead. Pending notices are held in memory, and the
 * log records those that are done with, so that any coordinator can find the ones that a crash has lost.
 * @throws `INVALID_ARGUMENT` for a bad URL or secret, without quoting either.
 */
export function startWebhook(
  engine: Pick<Engine, 'observe' | 'alarms'>,
  options: WebhookOptions,
  environment: Environment,
): Webhook {
  const notices = new Notices(endpointOf(options), engine.alarms, environment);
  if (options.secret.startsWith('whsec_') && options.isStandard === undefined) {
    const warning = "a Standard Webhooks library will reject the webhook's notices unless you set standardWebhooks";
    environment.logger.warn({}, warning);
  }
  const stopObserving = engine.observe((event) => notices.hear(event));
  return {
    stop() {
      stopObserving();
      return notices.stop();
    },
  };
}

class Notices {
  readonly #endpoint: Endpoint;
  readonly #environment: Environment;
  readonly #job: BackgroundJob;
  readonly #alarms: AlarmSource;
  readonly #search: BackgroundJob;
  readonly #pending = new Map<string, Notice>();
  /** The ids that the last search found. */
  #owed: ReadonlySet<string> = new Set();
  /** The services whose reports came here since then. Only this coordinator has heard of their dead letters. */
  #reporters = new Set<string>();
  readonly #requests = new Set<AbortController>();
  #dropped = 0;

  constructor(endpoint: Endpoint, alarms: AlarmSource, environment: Environment) {
    this.#alarms = alarms;
    this.#endpoint = endpoint;
    this.#environment = environment;
    this.#job = new BackgroundJob('call the webhook', environment, () => this.#pass());
    this.#job.start(IDLE_MS);
    this.#search = new BackgroundJob("find the webhook's unsent notices", environment, () => this.#findOwed());
    this.#search.start(SEARCH_SOON_MS);
  }

  hear(event: EngineEvent): void {
    if (event.type === 'stuck' || event.type === 'messageDead') this.#add(alarmOf(event));
    if (event.type !== 'lettersDead') return;
    this.#reporters.add(event.service);
    this.#search.runWithin(SEARCH_SOON_MS);
  }

  async #findOwed(): Promise<number> {
    const reporters = this.#reporters;
    this.#reporters = new Set();
    // One that is sent while the log is being read would still be found open.
    const wasPending = new Set(this.#pending.keys());
    const open = await this.#alarms.open();
    const isOurs = ({ id, subject }: Alarm): boolean => this.#owed.has(id) || reporters.has(subject.service ?? '');
    const left = open.filter((alarm) => isOurs(alarm) && !wasPending.has(alarm.id));
    for (const alarm of left.slice(0, PENDING_MAX - this.#pending.size)) this.#add(alarm);
    this.#owed = new Set(open.map(({ id }) => id));
    return SEARCH_INTERVAL_MS;
  }

  #add({ id, subject, content }: Alarm): void {
    const { clock, logger } = this.#environment;
    if (this.#pending.has(id)) return;
    if (this.#pending.size >= PENDING_MAX) {
      // Powers of two, so that a flood of notices is not a flood of lines.
      if (Number.isInteger(Math.log2(++this.#dropped))) {
        logger.error(
          { dropped: this.#dropped },
          'too many notices wait for the webhook, so new ones are left in the log',
        );
      }
      return;
    }
    const body = JSON.stringify({ id, ...content });
    this.#pending.set(id, { id, body, subject, attempts: 0, dueMs: clock.monotonicMs() });
    this.#job.runWithin(0);
  }

  async stop(): Promise<void> {
    const { clock, logger } = this.#environment;
    const stopped = Promise.all([this.#job.stop(), this.#search.stop()]);
    await settlesWithin(clock, STOP_GRACE_MS, stopped);
    for (const request of this.#requests) request.abort();
    await stopped;
    if (this.#pending.size > 0)
      logger.warn({ count: this.#pending.size }, 'stopped with notices for the webhook unsent');
    this.#pending.clear();
  }

  async #pass(): Promise<number> {
    const { clock } = this.#environment;
    const inTurn = (): Notice[] => [...this.#pending.values()].sort((a, b) => a.dueMs - b.dueMs);
    const due = inTurn().filter(({ dueMs }) => dueMs <= clock.monotonicMs());
    await Promise.all(due.slice(0, REQUESTS_AT_ONCE).map((notice) => this.#send(notice)));
    const [next] = inTurn();
    return next ? Math.max(next.dueMs - clock.monotonicMs(), 0) : IDLE_MS;
  }

  async #send(notice: Notice): Promise<void> {
    const { clock, random, logger } = this.#environment;
    const request = new AbortController();
    this.#requests.add(request);
    const cancelTimer = clock.after(REQUEST_TIMEOUT_MS, () => request.abort());
    const error = await post(this.#endpoint, notice, clock.wallMs(), request.signal);
    cancelTimer();
    this.#requests.delete(request);

    const attempts = ++notice.attempts;
    notice.dueMs = clock.monotonicMs() + backoffMs(BACKOFF, attempts, random);
    if (error === undefined || attempts >= ATTEMPTS_MAX) {
      // If this fails, it is sent once more, under the same id.
      await this.#alarms.close(notice.id).catch(() => {});
      this.#pending.delete(notice.id);
    }
    if (error === undefined) return;
    const fields = { ...notice.subject, attempts, error };
    if (attempts >= ATTEMPTS_MAX) logger.error(fields, 'gave up a notice for the webhook');
    else if (attempts === 1) logger.warn(fields, 'the webhook failed, and will be called again');
  }
}
