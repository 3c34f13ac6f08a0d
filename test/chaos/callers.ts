import { setTimeout as sleep } from 'node:timers/promises';
import type { Instance } from './cluster.js';
import { post } from './http.js';

export const ANSWER_TIMEOUT_MS = 20_000;
/** A caller's pause while it rests, and after an error. */
const PAUSE_MS = 250;

/** Callers join while answers are faster than this, and rest when they are slower, so a slow machine is not swamped. */
const PROMPT_ANSWER_MS = 1_000;
const CALLERS_MIN = 3;

export interface Turn {
  /** Whether the answer was that of a healthy system. */
  right: boolean;
  /** Runs after the turn has been timed. */
  afterwards?: () => Promise<unknown>;
}

/** Each caller keeps to one instance, so a stalled instance idles only its own. */
export class Callers {
  readonly errors = new Map<string, number>();
  #stopping = false;
  #running: Promise<void>[] = [];

  start<I extends Instance>(instances: I[], perInstance: number, takeTurn: (instance: I) => Promise<Turn>): void {
    this.#running = instances.flatMap((instance) => {
      let active = CALLERS_MIN;
      return Array.from({ length: perInstance }, async (_, rank) => {
        while (!this.#stopping) {
          const startMs = performance.now();
          const turn = rank < active ? await takeTurn(instance) : undefined;
          if (performance.now() - startMs > PROMPT_ANSWER_MS) active = Math.max(active - 1, CALLERS_MIN);
          else if (turn?.right) active = Math.min(active + 1, perInstance);
          if (!turn?.right) await sleep(PAUSE_MS);
          await turn?.afterwards?.();
        }
      });
    });
  }

  async stop(): Promise<void> {
    this.#stopping = true;
    await Promise.all(this.#running);
  }

  /** Gives the answer's first word, and the rest. With no reply it is `failed` if nothing was sent, else `unknown`. */
  async ask(instance: Instance, path: string, body: unknown, rightAnswer: string): Promise<[string, string]> {
    instance.inFlight++;
    const text = await post(instance.port, path, body, ANSWER_TIMEOUT_MS).catch(
      ({ code, message }: NodeJS.ErrnoException) => `${code === 'ECONNREFUSED' ? 'failed' : 'unknown'} ${message}`,
    );
    instance.inFlight--;
    const [answer = ''] = text.split(' ', 1);
    if (answer !== rightAnswer) {
      const kind = text.replace(/[\da-f-]{36}|\d+/g, '#').slice(0, 160);
      this.errors.set(kind, (this.errors.get(kind) ?? 0) + 1);
    }
    return [answer, text.slice(answer.length + 1)];
  }
}
