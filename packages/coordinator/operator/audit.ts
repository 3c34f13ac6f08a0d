import type { AuditEntry, AuditPage, AuditSearch } from '../../admin-api/contract.js';
import { invalid } from '../../kit/checks.js';
import { hasCode, messageOf } from '../../kit/errors.js';
import { isTransactionId, newIdAt } from '../../model/ids.js';
import { KEY_MAX_BYTES } from '../../model/limits.js';
import type { EngineContext } from '../common/context.js';
import type { AuditStore } from '../store/operator/port.js';

/** A year and a month, so that a yearly review finds the whole year. */
export const AUDIT_RETENTION_MS = 400 * 24 * 60 * 60_000;

const UNCONCLUDED = 'It was begun, and its outcome is not recorded: it may or may not have taken effect.';

export interface Intent extends Pick<AuditEntry, 'actor' | 'action' | 'target' | 'key' | 'reason'> {
  /** The ids and keys, besides its own, by which the entry is to be found. */
  readonly subjects?: readonly string[];
  /** The entry of the batches before this one, which is used if it is of the same operator, action and target. */
  readonly continues?: string;
}

export class Audit {
  readonly #store: AuditStore;
  readonly #context: EngineContext;
  #lastMs = 0;

  constructor(store: AuditStore, context: EngineContext) {
    this.#store = store;
    this.#context = context;
  }

  /** The entry is durable before the action starts, so that no crash can leave an effect without one. */
  async record<Result extends { message: string }>(
    intent: Intent,
    act: (auditId: string) => Promise<Result>,
  ): Promise<Result> {
    const entry = await this.#open(intent);
    try {
      const result = await act(entry.auditId);
      await this.#conclude({ ...entry, outcome: result.message });
      return result;
    } catch (error) {
      const refused = (['CONFLICT', 'NOT_FOUND', 'INVALID_ARGUMENT'] as const).some((code) => hasCode(error, code));
      await this.#conclude({ ...entry, outcome: `${refused ? 'Refused:' : UNCONCLUDED} ${messageOf(error)}` });
      throw error;
    }
  }

  async refuse(intent: Intent, why: string): Promise<void> {
    await this.#conclude({ ...(await this.#open(intent)), outcome: `Refused: ${why}` });
  }

  async search(search: AuditSearch): Promise<AuditPage> {
    const { limit } = search;
    checkIdCursor(search.cursor);
    const found = await this.#store.search({ ...search, limit: limit + 1 });
    const nextCursor = found.length > limit ? found[limit - 1]?.auditId : undefined;
    return { nowMs: this.#context.nowMs(), entries: found.slice(0, limit), nextCursor };
  }

  async #open({ subjects = [], continues, ...intent }: Intent): Promise<AuditEntry> {
    const { environment, nowMs } = this.#context;
    const { actor, action, key } = intent;
    const target = fitted(intent.target);
    let entry = continues === undefined ? undefined : await this.#store.read(continues);
    if (entry?.actor !== actor || entry.action !== action || entry.target !== target) {
      // One coordinator's entries never share a time, so they are listed in the order in which they were made.
      const atMs = (this.#lastMs = Math.max(nowMs(), this.#lastMs + 1));
      const auditId = newIdAt(atMs, environment.random);
      entry = { ...intent, target, auditId, atMs, outcome: UNCONCLUDED };
      await this.#store.add(entry);
    }
    await this.#store.link(entry.auditId, key === undefined ? subjects : [key, ...subjects]);
    return entry;
  }

  async #conclude(entry: AuditEntry): Promise<void> {
    const { logger } = this.#context.environment;
    const { auditId, actor, action, target, reason, outcome } = entry;
    const about = isTransactionId(target) ? { transactionId: target } : { target };
    const fields = { auditId, actor, action, ...about, reason, outcome };
    logger.info(fields, 'an operator acted');
    await this.#store.conclude(entry).catch((error: unknown) => {
      logger.warn({ ...fields, error: messageOf(error) }, "an action's outcome could not be added to its audit entry");
    });
  }
}

/** A filter can be longer than any name. */
function fitted(target: string): string {
  const { read } = new TextEncoder().encodeInto(target, new Uint8Array(KEY_MAX_BYTES));
  return target.slice(0, read);
}

export function checkIdCursor(cursor: string | undefined): void {
  if (cursor !== undefined && !isTransactionId(cursor)) {
    throw invalid('The cursor', cursor, "the previous page's nextCursor");
  }
}
