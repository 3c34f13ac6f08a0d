// The test service of docs/conformance.md, on Tercet's own runtime.
import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';
import type { Knex } from 'knex';
import { Tercet, TercetError, type TercetOptions } from 'tercet';
import type { Step } from '../../packages/conformance/test-service.js';
import { Codec } from '../../packages/model/codec/codec.js';
import { messageOf } from '../../packages/kit/errors.js';

interface Body {
  url: string;
  steps: Step[];
  key?: string;
  timeoutMs?: number;
}

type HoldRequest = { key: string } & (
  | { do: 'prepare'; holdMs: number; steps: Step[] }
  | { do: 'extend'; holdMs: number }
  | { do: 'confirm'; value?: unknown }
  | { do: 'cancel'; reason?: string }
);

class Refused extends Error {
  constructor(readonly detail: unknown) {
    super('refused on request');
  }
}

const codec = new Codec();

/** Patient enough for a busy machine, and no more, since one check waits until it gives up. */
const TIMINGS = { requestTimeoutMs: 5_000, shortWaitMs: 500, drainMs: 200 };

export class ReferenceService {
  readonly tercet: Tercet;
  url = '';
  readonly #db: Knex;
  readonly #note: (url: string, value: unknown, steps: readonly Step[]) => Promise<unknown>;
  readonly #revised: (url: string, value: unknown, steps: readonly Step[]) => Promise<unknown>;
  readonly #server = createServer((request, response) => {
    this.#serve(request).then(
      (results) => response.end(codec.encode(results, 'the results')),
      (error: unknown) => {
        const failure = { code: error instanceof TercetError ? error.code : null, message: messageOf(error) };
        const detail = error instanceof Refused ? error.detail : null;
        response.writeHead(500).end(codec.encode({ ...failure, detail }, 'an error'));
      },
    );
  });

  constructor(db: Knex, options: Pick<TercetOptions, 'coordinator' | 'logger' | 'connectTimeoutMs'>) {
    this.#db = db;
    this.tercet = new Tercet({ service: 'reference', db, errors: [Refused], ...TIMINGS, ...options });
    this.#note = this.tercet.action('note', {
      try: async (tx, url: string, value: unknown, steps: readonly Step[]) => {
        const result = await leaveEffect(tx, 'try', url, this.#told(value));
        await this.#run(steps);
        return result;
      },
      confirm: (tx, url, value) => leaveEffect(tx, 'confirm', url, this.#told(value)),
      cancel: (tx, url, value) => leaveEffect(tx, 'cancel', url, this.#told(value)),
    });
    this.#revised = this.tercet.action<[string, unknown, readonly Step[]], unknown>(
      'revised',
      {
        try: (tx, url, value) => leaveEffect(tx, 'try', url, value),
        cancel: (tx, url, value) => leaveEffect(tx, 'cancel', url, value),
      },
      { version: 2, upgrade: ([url, value, steps]: unknown[], from) => [url, [from, value], steps] },
    );
  }

  async start(port = 0): Promise<void> {
    await this.#db.raw('CREATE TABLE IF NOT EXISTS effect (url TEXT, phase TEXT)');
    await this.tercet.start();
    await once(this.#server.listen(port, '127.0.0.1'), 'listening');
    this.url = `http://127.0.0.1:${(this.#server.address() as AddressInfo).port}`;
  }

  async stop(): Promise<void> {
    this.#server.close();
    this.#server.closeAllConnections();
    await this.tercet.stop();
    await this.#db.destroy();
  }

  async #serve(request: IncomingMessage): Promise<unknown[]> {
    const body = codec.decode(await buffer(request));
    if (request.url === '/hold') return this.#hold(body as HoldRequest);
    const { url, steps, key, timeoutMs } = body as Body;
    if (request.url === '/join') return this.tercet.join(request.headers, () => this.#run(steps));
    if (request.url === '/transaction') return this.tercet.transaction(() => this.#run(steps), { key, timeoutMs });
    return this.#db('effect').where({ url }).pluck('phase');
  }

  #told(value: unknown): unknown {
    if (value === 'reason') return this.tercet.branch.reason?.message;
    if (value !== 'branch') return value;
    const { id, decision } = this.tercet.branch;
    return { id, decision };
  }

  async #hold(request: HoldRequest): Promise<unknown[]> {
    const { tercet } = this;
    const ref = { key: request.key };
    switch (request.do) {
      case 'prepare':
        return (await tercet.prepare(() => this.#run(request.steps), { ...ref, holdMs: request.holdMs })).result;
      case 'extend':
        return [(await tercet.extend(ref, { holdMs: request.holdMs })).expiresAt];
      case 'confirm':
        return tercet.confirm(ref, { value: request.value }).then(() => []);
      case 'cancel':
        return tercet.cancel(ref, { reason: request.reason }).then(() => []);
    }
  }

  async #run(steps: readonly Step[]): Promise<unknown[]> {
    const results: unknown[] = [];
    for (const step of steps) results.push(await this.#take(step));
    return results;
  }

  async #take(step: Step): Promise<unknown> {
    switch (step.do) {
      case 'try':
        return this.#note(step.url, step.value, step.steps);
      case 'revised':
        return this.#revised(step.url, step.value, step.steps);
      case 'refuse':
        throw new Refused(step.detail);
      case 'call':
        await this.tercet.fetch(step.url, { method: 'POST' });
        return null;
      case 'throw':
        throw new Error('thrown on request');
      case 'catch':
        return this.#run(step.steps).catch(() => null);
      case 'attempt':
        return this.tercet.attempt(() => this.#run(step.steps));
    }
  }
}

async function leaveEffect(tx: Knex.Transaction, phase: string, url: string, value: unknown): Promise<unknown> {
  await tx('effect').insert({ url, phase });
  const response = await fetch(`${url}/${phase}`, { method: 'POST', body: codec.encode(value, 'the value') });
  if (response.status !== 200) throw new Error(`the runner failed the ${phase}`);
  return codec.decode(new Uint8Array(await response.arrayBuffer()));
}
