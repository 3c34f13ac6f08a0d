import type { TransactionPage, TransactionRow } from '../../admin-api/contract.js';
import type { TransactionSummary } from '../../model/rpc/index.js';
import type { EngineContext } from '../common/context.js';
import { pageOf, type Search, type SearchStore, type SummaryPage } from '../store/operator/port.js';
import { checkIdCursor } from './audit.js';
import { CauseNames, type Circumstances, troubleOf } from './causes.js';
import type { CensusEntry, CensusReading } from './census.js';
import { readEach } from './reading.js';
import { searchText } from './text-search.js';
import { openWorkOf, shownWait } from './waits.js';

/** A row has room for no more. */
const WAITS_SHOWN = 3;

export interface Situation {
  readonly census: CensusReading;
  readonly circumstances: Circumstances;
}

/** Finds transactions, by the log's indexes, by what they wait for, or by their text. */
export class Finder {
  readonly #searches: SearchStore;
  readonly #context: EngineContext;
  readonly #situation: () => Promise<Situation>;

  constructor(searches: SearchStore, context: EngineContext, situation: () => Promise<Situation>) {
    this.#searches = searches;
    this.#context = context;
    this.#situation = situation;
  }

  async page(search: Search): Promise<TransactionPage> {
    const { text } = search;
    const { settings, environment, nowMs } = this.#context;
    const sources = { searches: this.#searches, find: (part: Search) => this.find(part), clock: environment.clock };
    const found =
      text === undefined
        ? await this.find(search)
        : await searchText({ ...search, text }, sources, !settings.redactArguments);
    return { ...found, transactions: await this.#withWaits(found.transactions), nowMs: nowMs() };
  }

  /** Newest first. It takes no notice of `text`. */
  async find(search: Search): Promise<SummaryPage> {
    const { waitingOn, cause, cursor, limit } = search;
    checkIdCursor(cursor);
    if (waitingOn === undefined && cause === undefined) return this.#searches.search(search);

    const { census, circumstances } = await this.#situation();
    const names = new CauseNames();
    const isWanted = ({ row, work }: CensusEntry): boolean =>
      passes(row, search) &&
      work.some((each) => {
        if (waitingOn !== undefined && (each.item.signal || each.service.trim() !== waitingOn)) return false;
        const trouble = cause !== undefined && troubleOf(each, circumstances);
        return cause === undefined || (!!trouble && names.of(trouble) === cause);
      });
    const all = census.entries.filter(isWanted).map(({ row }) => row);
    const rest = all.filter(({ transactionId }) => cursor === undefined || transactionId < cursor);
    return { ...pageOf(rest, limit), total: { count: all.length, capped: census.capped } };
  }

  async #withWaits(rows: readonly TransactionSummary[]): Promise<TransactionRow[]> {
    const hasMore = ({ kind, status }: TransactionSummary): boolean =>
      kind === 'saga' || status === 'confirming' || status === 'cancelling';
    const ids = rows.filter(hasMore).map(({ transactionId }) => transactionId);
    const more = new Map<string, Pick<TransactionRow, 'sagaName' | 'waits'>>();
    for await (const { transaction } of readEach(this.#searches, ids)) {
      // What is failing says more than what runs beside it.
      const work = openWorkOf(transaction).sort((a, b) => Number(!a.item.lastError) - Number(!b.item.lastError));
      const waits = work.slice(0, WAITS_SHOWN).map((each) => shownWait(each, this.#context.nowMs()));
      more.set(transaction.id, { sagaName: transaction.saga?.name, waits: waits.length > 0 ? waits : undefined });
    }
    return rows.map((row) => ({ ...row, ...more.get(row.transactionId) }));
  }
}

function passes(row: TransactionSummary, search: Search): boolean {
  const { stuck, statuses, fromMs = 0, toMs = Infinity } = search;
  return (
    (['transactionId', 'key', 'service', 'status', 'kind'] as const).every(
      (name) => (search[name] ?? row[name]) === row[name],
    ) &&
    (statuses?.includes(row.status) ?? true) &&
    (!stuck || row.stuck) &&
    row.createdMs >= fromMs &&
    row.createdMs < toMs
  );
}
