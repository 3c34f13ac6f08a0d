// A step's result is the same bytes in its barrier row, in the log and on the wire.
import type { Work } from '../../model/rpc/index.js';
import { type SagaValues, unpackValues } from '../../protocol/saga-values.js';
import { upgraded } from '../actions/versions.js';
import { PLAIN_RECORD } from '../barrier/barrier.js';
import type { Payloads } from '../values/payloads.js';
import type { Invocation } from '../worker/job.js';
import type { Implementation } from './steps.js';

export function encodeValue(payloads: Payloads, value: unknown, what: string): Uint8Array {
  return value === undefined ? PLAIN_RECORD : payloads.encode(value, what);
}

/** Under the steps' present names, so that today's code can read a saga that began before a rename. */
export function decodeResults(
  payloads: Payloads,
  results: SagaValues['results'],
  renamed: ReadonlyMap<string, string>,
): Record<string, unknown> {
  return Object.fromEntries(
    results.map(({ step, value }) => [renamed.get(step) ?? step, decodeValue(payloads, value)]),
  );
}

/** A compensation's own result comes from its barrier row: the log may never have heard of it. */
export function stepInvocation<Tx>(
  payloads: Payloads,
  { action: offered, payload, step }: Work,
  implementation: Implementation<Tx>,
  record: Uint8Array | undefined,
): Invocation {
  const { input, results } = unpackValues(payload);
  const own = record && step ? [{ step: step.name, value: record }] : [];
  return {
    args: [
      upgraded(implementation, offered, decodeValue(payloads, input)),
      decodeResults(payloads, [...results, ...own], implementation.renamed),
    ],
    tried: record && { result: decodeValue(payloads, record) },
  };
}

export function decodeValue(payloads: Payloads, bytes: Uint8Array): unknown {
  return bytes.length === 0 ? undefined : payloads.decode(bytes);
}
