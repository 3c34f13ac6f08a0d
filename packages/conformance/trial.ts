import { randomUUID } from 'node:crypto';
import { type CallHeader, readHeader, HEADER_NAME } from '../model/header.js';
import type { Request, Usage } from '../model/rpc/index.js';
import { expectEqual, Mismatch } from './expect.js';
import type { Hooks } from './hooks.js';
import type { TappedStream } from './tapped-stream.js';
import { type HandlerPhase, Note } from './note.js';
import type { Waits } from './waits.js';
import type { RequestOf, Tap } from './tap.js';
import { expectSuccess, type Reply, type Step, type TestService } from './test-service.js';

/** No transaction meets its deadline unless a check wants that. */
export const LONG_TIMEOUT_MS = 24 * 60 * 60_000;

const NOTHING_USED: Usage = { tries: [], calls: [], attempts: [] };

export interface Check {
  /** A group, a slash and a name. */
  readonly name: string;
  readonly rule: string;
  /** An anchor in docs/protocol.md. */
  readonly section: string;
  run(trial: Trial): Promise<void>;
}

/** The other side of the service's calls. */
export interface Callee {
  readonly step: Step;
  readonly headers: (string | undefined)[];
}

/** What a check works with. */
export class Trial {
  constructor(
    readonly tap: Tap,
    readonly service: TestService,
    readonly waits: Waits,
    private readonly hooks: Hooks,
  ) {}

  stream(): Promise<TappedStream> {
    return this.waits.until('the service to open a stream and send a Hello', () => this.tap.stream);
  }

  note(value: unknown = 'a value', steps: readonly Step[] = []): Note {
    return new Note(this.hooks, value, steps);
  }

  /** By default it joins, and takes no steps. If `handle` throws, the call fails. */
  callee(handle = (header: CallHeader): unknown => this.reportNothing(header)): Callee {
    const path = `/${randomUUID()}`;
    const headers: Callee['headers'] = [];
    this.hooks.add(path, async ({ header }) => {
      headers.push(header);
      const parsed = readHeader({ [HEADER_NAME]: header });
      if (parsed) await handle(parsed);
    });
    return { step: { do: 'call', url: this.hooks.urlOf(path) }, headers };
  }

  /** Has the service begin a transaction. */
  transaction(steps: readonly Step[], options: { key?: string; timeoutMs?: number } = {}): Promise<Reply> {
    return this.service.post('transaction', { steps, timeoutMs: LONG_TIMEOUT_MS, ...options });
  }

  /** What the service has asked during this check, repeats included. */
  sent<Op extends Request['op']>(op: Op): RequestOf<Op>[] {
    return this.tap.requests.filter((request): request is RequestOf<Op> => request.op === op);
  }

  lastSent<Op extends Request['op']>(op: Op): RequestOf<Op> {
    const request = this.sent(op).at(-1);
    if (request) return request;
    const others = this.tap.requests.map((other) => other.op).join(', ');
    throw new Mismatch(`the service to have sent ${op}`, `it sent ${others ? `only ${others}` : 'nothing'}`);
  }

  expectUsed(op: 'report' | 'commit', expected: Partial<Usage>): void {
    const { tries, calls, attempts } = this.lastSent(op).used;
    const used = { tries: tries.toSorted(), calls: calls.toSorted(), attempts: attempts.toSorted() };
    expectEqual(`the usage in the ${op}`, used, { ...NOTHING_USED, ...expected });
  }

  async expectEffects(note: Note, expected: readonly HandlerPhase[]): Promise<void> {
    const phases = expectSuccess('POST /effects', await this.service.post('effects', { url: note.step.url }));
    expectEqual('the committed effects', phases.toSorted().reverse(), expected.toSorted().reverse());
  }

  /** Waits for the end of phase two of the transaction that the service began last. */
  async expectSettled(expected: 'confirmed' | 'cancelled'): Promise<void> {
    const { transactionId } = this.lastSent('begin');
    const read = async (): Promise<string> => (await this.tap.engine.handle({ op: 'show', transactionId })).status;
    await this.waits.until('the transaction to end', async () => ['confirmed', 'cancelled'].includes(await read()));
    expectEqual("the transaction's status", await read(), expected);
  }

  /** Acts as a service that joined the call and took no steps. */
  reportNothing({ transactionId, position }: CallHeader): Promise<unknown> {
    return this.tap.engine.handle({ op: 'report', transactionId, position, used: NOTHING_USED });
  }
}
