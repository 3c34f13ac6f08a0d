import { batches } from '../../kit/batches.js';
import { hasCode } from '../../kit/errors.js';
import type { SearchStore } from '../store/operator/port.js';
import type { LogRecord } from '../store/port.js';
import { fromRecord, type Stored } from '../transactions/records.js';

/** Together these bound a statement's answer, and the time that writes wait for it to be parsed. */
const READ_AT_ONCE = 500;
const SMALL_STATE_MAX_BYTES = 16 * 1024;

/** In the order given. One that is gone, damaged or of a newer kind is left out: it must not hide the others. */
export async function* readEach(searches: SearchStore, ids: readonly string[]): AsyncGenerator<Stored> {
  for (const some of batches(ids, { maxCount: READ_AT_ONCE })) {
    const records = new Map((await searches.readSmall(some, SMALL_STATE_MAX_BYTES)).map((each) => [each.id, each]));
    for (const id of some) {
      const small = records.get(id);
      const stored = unlessUnreadable(small?.state === '' ? await searches.read(id) : small);
      if (stored) yield stored;
    }
  }
}

function unlessUnreadable(record: LogRecord | undefined): Stored | undefined {
  try {
    return record && fromRecord(record);
  } catch (error) {
    if (hasCode(error, 'INTERNAL') || hasCode(error, 'INVALID_ARGUMENT')) return undefined;
    throw error;
  }
}
