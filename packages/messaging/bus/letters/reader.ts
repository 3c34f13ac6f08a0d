// Reads the messages that are in trouble in the inbox or the outbox, without their bodies.
import { batches } from '../../../kit/batches.js';
import { shorten } from '../../../kit/checks.js';
import type { DecodedEvent } from '../../../model/message/event.js';
import { type Letter, type LetterCount, type LetterState } from '../../../model/message/letters.js';
import { type Page, type PageOptions, readPage } from '../paging.js';
import { BATCH_MAX_BYTES } from '../queue/pump.js';
import { PAGE_ROWS, type QueueTable, type Row } from '../queue/table.js';
import { marks, unpackJson } from '../sql.js';

/** Counting stops here, so that it stays cheap however long a backlog is. */
const COUNT_MAX = 10_000;

type Names = Pick<Letter, 'messageId' | 'key' | 'businessKey'>;

export class LetterReader {
  readonly #state: string;
  readonly #sinceColumn: string;
  /** By `seq`, for the rows last read. They never change, and cost a whole event to read. */
  #names = new Map<number, Names>();

  constructor(
    readonly state: LetterState,
    private readonly table: QueueTable,
    private readonly decode: (row: Row) => DecodedEvent,
  ) {
    [this.#state, this.#sinceColumn] = state === 'dead' ? ['dead', 'due_ms'] : ['retry', 'ready_ms'];
  }

  async count(): Promise<LetterCount[]> {
    const { name, store } = this.table;
    const some = `SELECT topic, ${this.#sinceColumn} AS since_ms, CASE WHEN error IS NULL THEN 0 ELSE 1 END AS failed FROM ${name}${store.dialect.lockOnlyBy(`${name}_due`)} WHERE service = ? AND state = ? ORDER BY due_ms LIMIT ${COUNT_MAX}`;
    const { rows } = await store.run((sql) =>
      sql.query(
        `SELECT topic, COUNT(*) AS found, MAX(since_ms) AS latest_ms FROM (${some}) counted WHERE failed = 1 GROUP BY topic ORDER BY topic`,
        [store.service, this.#state],
      ),
    );
    const { state } = this;
    return rows.map((row) => ({
      state,
      topic: String(row.topic),
      count: Number(row.found),
      latestMs: Number(row.latest_ms),
    }));
  }

  /** Oldest first. */
  async list(options: PageOptions): Promise<Page<Letter>> {
    const { table, state } = this;
    const listing = {
      table: table.name,
      columns: `topic, error, failures, size, lane, ${table.strandOf(table.name)} AS strand`,
      timeColumn: this.#sinceColumn,
      filter: { state: this.#state },
      where: 'error IS NOT NULL',
    };
    const { items, next } = await readPage(table.store, listing, options);
    const names = (this.#names = await this.#namesOf(items));
    const behind = await table.countBehind(items);
    const letters = items.map((row, index) => ({
      ref: String(row.seq),
      state,
      topic: String(row.topic),
      ...names.get(Number(row.seq)),
      error: errorOf(row),
      failures: Number(row.failures),
      sinceMs: Number(row[this.#sinceColumn]),
      behind: behind[index] ?? 0,
    }));
    return { items: letters, next };
  }

  async #namesOf(listed: readonly Row[]): Promise<Map<number, Names>> {
    const { name, store } = this.table;
    const known = this.#names;
    const names = new Map(listed.map(({ seq }) => [Number(seq), known.get(Number(seq)) ?? {}]));
    const unread = listed.filter(({ seq }) => !known.has(Number(seq)));
    for (const some of batches(unread, { maxCount: PAGE_ROWS, maxBytes: BATCH_MAX_BYTES }, (row) => Number(row.size))) {
      const seqs = some.map(({ seq }) => Number(seq));
      const select = `SELECT seq, details, event FROM ${name} WHERE seq IN ${marks(seqs)}`;
      for (const row of (await store.run((sql) => sql.query(select, seqs))).rows) {
        names.set(Number(row.seq), this.#namesIn(row));
      }
    }
    return names;
  }

  #namesIn(row: Row): Names {
    try {
      const { id, key, extensions } = this.decode(row);
      // Another program's may be of any length.
      const [messageId, shortKey, businessKey] = [id, key, extensions?.businesskey].map(
        (each) => each && shorten(each),
      );
      return { messageId, key: shortKey, businessKey };
    } catch {
      // Its error says why.
      return {};
    }
  }
}

function errorOf({ error }: Row): string {
  try {
    return shorten(unpackJson(error));
  } catch {
    return 'Its row is damaged.';
  }
}
