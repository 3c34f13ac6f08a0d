// Compares what producers committed with what consumers did. It shares no code, and so no mistake, with the product.
import type { Violation } from '../violation.js';
import type { Note } from './order.js';

export interface Transaction {
  /** In the order of their publishing. */
  notes: Note[];
  /** Before it began. */
  askedMs: number;
  /** `failed` means that it was rolled back. */
  answer: 'committed' | 'failed' | 'unknown';
}

/** A row that a producer wrote in the transaction that published the message. */
export interface Sent {
  number: string;
  id: string;
  /** Its transaction's place among the commits of its key. Null for a message that is in no order. */
  turn: number | null;
}

export interface Effect {
  number: string;
  topic: string;
  key: string | null;
  attempt: number;
  atMs: number;
}

export interface Evidence {
  transactions: Transaction[];
  sent: Sent[];
  /** Each consuming service's, in the order of their making. */
  effects: Record<string, Effect[]>;
  /** The ids of the messages that have all their receipts. */
  history: string[];
  /** Whatever is still in an outbox, an inbox, a queue or the message service, dead or alive. */
  leftovers: string[];
  /** Whether the transport keeps a key's order across topics, or only within each. */
  orderedAcrossTopics: boolean;
}

interface Committed extends Note, Sent {
  askedMs: number;
  /** Its place in its transaction. */
  index: number;
}

export function check(evidence: Evidence): Violation[] {
  const committed = committedIn(evidence);
  return [
    ...checkAnswers(evidence.transactions, committed),
    ...Object.entries(evidence.effects).flatMap(([service, effects]) =>
      [...checkEffects(effects, committed), ...checkOrder(effects, committed, evidence.orderedAcrossTopics)].map(
        ({ rule, detail }) => ({ rule, detail: `at ${service}, ${detail}` }),
      ),
    ),
    ...checkReceipts(evidence.history, committed),
    ...evidence.leftovers.map((detail) => ({ rule: 'left unfinished or dead', detail })),
  ];
}

function committedIn({ transactions, sent }: Evidence): Map<string, Committed> {
  const rows = new Map(sent.map((row) => [row.number, row]));
  const committed = new Map<string, Committed>();
  for (const { notes, askedMs } of transactions) {
    for (const [index, note] of notes.entries()) {
      const row = rows.get(note.number);
      if (row) committed.set(note.number, { ...note, ...row, askedMs, index });
    }
  }
  return committed;
}

function* checkAnswers(transactions: Transaction[], committed: Map<string, Committed>): Generator<Violation> {
  for (const transaction of transactions) {
    const { notes, answer } = transaction;
    const rows = notes.filter(({ number }) => committed.has(number)).length;
    const possible = { committed: [notes.length], failed: [0], unknown: [0, notes.length] }[answer];
    if (!possible.includes(rows)) {
      yield { rule: 'answer differs from rows', detail: `${JSON.stringify(transaction)} has ${rows} rows` };
    }
  }
}

function* checkEffects(effects: Effect[], committed: Map<string, Committed>): Generator<Violation> {
  const seen = new Set<string>();
  for (const effect of effects) {
    const message = committed.get(effect.number);
    const rule = seen.has(effect.number) ? 'applied twice' : brokenRule(effect, message);
    if (rule) yield { rule, detail: `${JSON.stringify(effect)} is an effect of ${JSON.stringify(message)}` };
    seen.add(effect.number);
  }
  for (const message of committed.values()) {
    if (!seen.has(message.number)) yield { rule: 'lost', detail: JSON.stringify(message) };
  }
}

function brokenRule(effect: Effect, message: Committed | undefined): string | undefined {
  if (!message) return 'applied but never committed';
  if (effect.topic !== message.topic || effect.key !== (message.key ?? null)) return 'altered';
  if (effect.attempt <= (message.throws ?? 0)) return 'kept from a run that threw';
  return message.delayMs && effect.atMs < message.askedMs + message.delayMs ? 'handled early' : undefined;
}

function* checkOrder(
  effects: Effect[],
  committed: Map<string, Committed>,
  acrossTopics: boolean,
): Generator<Violation> {
  const latest = new Map<string, Committed>();
  for (const { number } of effects) {
    const message = committed.get(number);
    if (!message || message.turn === null) continue;
    const line = `${message.key} ${acrossTopics ? '' : message.topic}`;
    const before = latest.get(line);
    if (before && (message.turn - before.turn! || message.index - before.index) < 0) {
      yield { rule: 'out of order', detail: `${JSON.stringify(message)} came after ${JSON.stringify(before)}` };
    }
    latest.set(line, message);
  }
}

function* checkReceipts(history: string[], committed: Map<string, Committed>): Generator<Violation> {
  const awaited = new Set([...committed.values()].filter(({ receipts }) => receipts).map(({ id }) => id));
  for (const id of history) if (!awaited.delete(id)) yield { rule: 'wrongly in the history', detail: id };
  for (const id of awaited) yield { rule: 'missing from the history', detail: id };
}
