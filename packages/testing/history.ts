// Replays a run that has happened against code that has changed.
import { toBase64 } from '../kit/bytes.js';
import { invalid } from '../kit/checks.js';
import { TercetError } from '../kit/errors.js';
import type { History, HistoryEvent, Ref } from '../model/rpc/index.js';
import { internalsOf } from '../service/internals.js';
import type { Tercet } from '../service/tercet.js';

/** The fields of a history that hold bytes. */
const BYTE_FIELDS = ['input', 'result'];

interface Saved extends History {
  readonly transactionId: string;
  readonly isConfirmed: boolean;
}

/**
 * Reads all that has happened to a run of one of this service's workflows, as JSON to keep in a file. It works on any
 * coordinator. The text holds the run's inputs and results, encrypted only if the service encrypts them.
 *
 * @throws `NOT_FOUND` if there is no such run, and `CONFLICT` if it is not a workflow of this service.
 */
export async function saveHistory<Tx>(tercet: Tercet<Tx>, ref: Ref): Promise<string> {
  const { link, name: service } = internalsOf(tercet).service;
  const { transactionId, status } = await link.request({ op: 'status', ref, service, waitMs: 0 });
  const read = async (from: number): Promise<History> =>
    (await link.request({ op: 'history', transactionId, service, from })).history;
  const first = await read(0);
  const events: HistoryEvent[] = [...first.events];
  while (events.length < first.total) events.push(...(await read(events.length)).events);
  const saved: Saved = { transactionId, isConfirmed: status === 'confirmed', ...first, total: events.length, events };
  return JSON.stringify(
    saved,
    function (this: Record<string, unknown>, field, value: unknown) {
      const given = this[field];
      return given instanceof Uint8Array ? toBase64(given) : value;
    },
    2,
  );
}

/**
 * Checks that this instance's code could take over a run that `saveHistory` saved. It runs only the workflow's function,
 * and needs no `start()`.
 *
 * @throws the error that would flag the run stuck, which names what the history has and what the code asks for.
 * @example
 * await replayHistory(tercet, await readFile('test/payout-1042.json', 'utf8'));
 */
export async function replayHistory<Tx>(tercet: Tercet<Tx>, history: string): Promise<void> {
  const { transactionId, isConfirmed, ...page } = parse(history);
  const { lifecycle } = internalsOf(tercet);
  const turn = await lifecycle.workflows?.replayOnly(transactionId, page);
  if (!turn) {
    const message = `This instance has no ${page.handler}. Define it, list that in its formerNames, or raise its version.`;
    throw new TercetError('NOT_FOUND', message, { transactionId });
  }
  if (!isConfirmed || !turn.thrown) return;
  throw new TercetError('CONFLICT', `The run ended well, but this code throws at its end: ${turn.thrown.message}`, {
    transactionId,
  });
}

function parse(history: string): Saved {
  try {
    // An editor may have added a byte order mark.
    const saved = JSON.parse(history.trimStart(), (field, value: unknown) =>
      BYTE_FIELDS.includes(field) ? Buffer.from(value as string, 'base64') : value,
    ) as Saved;
    if (saved.from === 0 && saved.events.length === saved.total && typeof saved.handler === 'string') return saved;
  } catch {
    // Refused below, without quoting the run's values.
  }
  throw invalid('The history', typeof history, 'the whole text that saveHistory() gave');
}
