// What the webhook is to hear of. Each alarm follows from the log's state, and has the same id whoever raises it, so any
// coordinator can raise one that another lost.
import { hash } from 'node:crypto';
import type { DeadLetter } from '../../admin-api/contract.js';
import { transactionIdPrefix } from '../../model/ids.js';
import type { EngineEvent, StuckEvent } from '../common/events.js';

/** Older trouble raises no alarm, and so the record of those that were sent need not be kept for long. */
export const ALARM_LIFE_MS = 24 * 60 * 60_000;

export interface Alarm {
  readonly id: string;
  readonly atMs: number;
  /** Names its transaction or message in the coordinator's output. */
  readonly subject: Readonly<Record<string, string | undefined>>;
  /** It leaves out the last error too, since a database's errors quote arguments. */
  readonly content: object;
}

export interface AlarmSource {
  /** Those that the log's state calls for, and that are not closed. */
  open(): Promise<Alarm[]>;
  /** It has been delivered, or given up. */
  close(id: string): Promise<void>;
}

export function alarmOf(event: StuckEvent | Extract<EngineEvent, { type: 'messageDead' }>): Alarm {
  if (event.type === 'messageDead') {
    const { atMs, messageId, queue, service } = event;
    return alarm('message.dead', atMs, { messageId }, { queue, service });
  }
  const { atMs, transactionId, kind, service, key, work } = event;
  const { position, action, phase, failures } = work;
  const branch = { position, service: work.service, action, phase, failures };
  return alarm('transaction.stuck', atMs, { transactionId }, { kind, service, key, branch });
}

export function alarmOfLetter(letter: DeadLetter): Alarm {
  const { place, sinceMs: atMs, service, topic, ref, messageId = '', key, businessKey } = letter;
  if (place === 'log') return alarmOf({ type: 'messageDead', atMs, messageId, queue: topic, service });
  return alarm('inbox.dead', atMs, { service, ref }, { topic, messageId: letter.messageId, key: key ?? businessKey });
}

function alarm(type: string, atMs: number, subject: Alarm['subject'], rest: object): Alarm {
  const id = transactionIdPrefix(atMs) + hash('sha256', JSON.stringify([type, subject])).slice(0, 20);
  return { id, atMs, subject, content: { type, atMs, ...subject, ...rest } };
}
