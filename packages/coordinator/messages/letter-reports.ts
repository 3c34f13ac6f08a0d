import type { MessageCall, MessageReply } from '../../model/message/calls.js';
import type { EngineContext } from '../common/context.js';
import type { LetterStore } from '../store/messages/port.js';

/** What a service that has gone for good left behind is forgotten after this long. */
export const REPORT_RETENTION_MS = 30 * 24 * 60 * 60_000;
/** An unchanged report is asked for afresh this often, so that it is not taken for such a service's. */
const REPORT_FRESH_MS = 24 * 60 * 60_000;

/** Keeps what a service says of its dead letters, and gives it the orders that wait for it. */
export async function takeReport(
  { service, database, digest, report, doneOrders }: MessageCall<'reportLetters'>,
  store: LetterStore,
  { nowMs, events }: EngineContext,
): Promise<MessageReply<'reportLetters'>> {
  const source = { service, database };
  const stored = await store.find(source);
  const isCurrent = stored?.digest === digest && nowMs() - stored.heardMs < REPORT_FRESH_MS;
  if (report && !isCurrent && (stored || report.counts.length > 0)) {
    await store.put({ ...source, letters: report.letters, counts: report.counts }, digest, nowMs());
    if (report.counts.some(({ state }) => state === 'dead')) events.emit({ type: 'lettersDead', service });
  }
  // After the report, so that no letter is shown as waiting for nothing.
  if (doneOrders.length > 0) await store.removeOrders(source, doneOrders);
  const orders = (await store.orders(source)).map(({ service: _, database: __, ...order }) => order);
  return { op: 'reportLetters', isStored: isCurrent || report !== undefined, orders };
}
