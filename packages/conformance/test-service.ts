// The runner's side of the contract in docs/conformance.md.
import { once } from 'node:events';
import { type IncomingMessage, request } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { Codec } from '../model/codec/codec.js';
import { type ErrorCode, messageOf } from '../kit/errors.js';
import { HEADER_NAME } from '../model/header.js';
import { Mismatch, show } from './expect.js';
import type { Waits } from './waits.js';

export const ACTION = 'note';

export const codec = new Codec();

export type Step =
  | { readonly do: 'try'; readonly url: string; readonly value: unknown; readonly steps: readonly Step[] }
  | { readonly do: 'revised'; readonly url: string; readonly value: unknown; readonly steps: readonly Step[] }
  | { readonly do: 'refuse'; readonly detail: unknown }
  | { readonly do: 'call'; readonly url: string }
  | { readonly do: 'throw' }
  | { readonly do: 'catch' | 'attempt'; readonly steps: readonly Step[] };

export type Reply =
  | { readonly ok: true; readonly results: unknown[] }
  | { readonly ok: false; readonly code: unknown; readonly message: unknown; readonly detail?: unknown };

export class TestService {
  constructor(
    readonly url: string,
    private readonly waits: Waits,
  ) {}

  post(route: 'join' | 'transaction' | 'hold' | 'effects', body: object, header?: string): Promise<Reply> {
    return this.waits.within(`an answer to POST /${route}`, this.#exchange(route, body, header));
  }

  async #exchange(route: string, body: object, header: string | undefined): Promise<Reply> {
    const headers = { 'content-type': 'application/octet-stream', ...(header && { [HEADER_NAME]: header }) };
    const url = `${this.url.replace(/\/$/, '')}/${route}`;
    let status: number | undefined;
    try {
      const sent = request(url, { method: 'POST', headers, agent: false, signal: this.waits.over });
      const [response] = (await once(sent.end(codec.encode(body, 'a request')), 'response')) as [IncomingMessage];
      sent.on('error', (error) => response.destroy(error));
      status = response.statusCode;
      const value = codec.decode(await buffer(response));
      if (status === 200 && Array.isArray(value)) return { ok: true, results: value };
      const { code, message, detail } = Object(value) as Record<string, unknown>;
      if (status === 500 && code !== undefined) return { ok: false, code, message, detail };
      throw new Error(show(value));
    } catch (error) {
      const expected = `POST /${route} to answer with a payload: 200 and a list, or 500 and { code, message }`;
      throw new Mismatch(expected, `${status ? `it answered ${status}` : 'it failed'}: ${messageOf(error)}`);
    }
  }
}

/** Gives the results. */
export function expectSuccess(what: string, reply: Reply): unknown[] {
  if (reply.ok) return reply.results;
  throw new Mismatch(`${what} to succeed`, describe(reply));
}

/** With no `code`, any will do but `OUTCOME_UNKNOWN`, which does not say that it failed. */
export function expectFailure(what: string, reply: Reply, code?: ErrorCode | null): void {
  if (!reply.ok && (code === undefined ? reply.code !== 'OUTCOME_UNKNOWN' : reply.code === code)) return;
  const how = code === undefined ? '' : ` with ${code ?? "the application's own error, whose code is null"}`;
  throw new Mismatch(`${what} to fail${how}`, describe(reply));
}

export function describe(reply: Reply): string {
  if (reply.ok) return `it succeeded with ${show(reply.results)}`;
  return `it failed with the code ${show(reply.code)}: ${show(reply.message)}`;
}
