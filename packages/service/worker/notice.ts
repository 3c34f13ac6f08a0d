// The last work of a transaction with onSettled: its message goes into the outbox, behind the barrier, and so once.
import { hasCode } from '../../kit/errors.js';
import { isEncrypted } from '../../model/codec/sealed-payload.js';
import type { Notice, Work } from '../../model/rpc/index.js';
import { NOTICE_ACTION } from '../../model/transaction/model.js';
import { unpackValues } from '../../protocol/saga-values.js';
import type { Action } from '../actions/actions.js';
import type { LocalTransaction } from '../database/port.js';
import { decodeResults, decodeValue } from '../sagas/values.js';
import type { SettledMessage } from '../scopes/on-settled.js';
import type { Service, Storage } from '../service.js';
import type { Payloads } from '../values/payloads.js';
import type { WorkerJob } from './job.js';

/** Lets a notice be queued and answered like a confirm. Its handlers are never called. */
export const NOTICE: Action<unknown> = {
  name: NOTICE_ACTION,
  handlers: { try() {}, cancel() {} },
  options: { groupConfirms: false },
};

export async function publishNotice<Tx>(
  { outbox, payloads, refusals }: Service<Tx>,
  { barrier }: Storage<Tx>,
  { work, branch }: WorkerJob<Tx>,
  notice: Notice,
  local: LocalTransaction<Tx>,
): Promise<void> {
  if (!outbox) throw new Error('This instance has not started a Bus, which onSettled needs.');
  if ((await barrier.enterTry(local, branch, false)).kind !== 'first') return;
  const { transactionId } = work;
  const { topic, key, reason } = notice;
  // No field is undefined, so that the body stays plain JSON, which any program can read.
  const head = key === undefined ? { transactionId } : { transactionId, key };
  const publish = (body: SettledMessage): Promise<unknown> =>
    outbox.publish(local.tx, topic, body, { key, correlationId: transactionId });
  if (reason) {
    const { kind, service, action, message, by, name, payload = '' } = reason;
    const { fields } = isEncrypted(Buffer.from(payload, 'base64')) ? { fields: undefined } : refusals.open(reason);
    const refusal = name !== undefined && { name, ...(fields && { fields }) };
    const told = { kind, service, ...(action !== undefined && { action }), message, ...(by && { by }), ...refusal };
    await publish({ ...head, status: 'cancelled', reason: told });
    return;
  }
  try {
    await publish({ ...head, status: 'confirmed', ...resultOf(payloads, work, notice) });
  } catch (error) {
    if (!hasCode(error, 'LIMIT_EXCEEDED')) throw error;
    await publish({ ...head, status: 'confirmed', resultOmitted: 'tooLarge' });
  }
}

/** Messages travel in the clear, so what was sealed stays out of them. */
function resultOf(
  payloads: Payloads,
  { payload }: Work,
  { isSaga }: Notice,
): { result?: unknown; resultOmitted?: 'encrypted' } {
  const steps = isSaga ? unpackValues(payload).results : undefined;
  if ((steps?.map(({ value }) => value) ?? [payload]).some(isEncrypted)) return { resultOmitted: 'encrypted' };
  if (steps)
    return {
      result: decodeResults(
        payloads,
        steps.filter(({ value }) => value.length > 0),
        new Map(),
      ),
    };
  return payload.length === 0 ? {} : { result: decodeValue(payloads, payload) };
}
