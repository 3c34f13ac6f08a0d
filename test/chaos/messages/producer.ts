// Publishes in business transactions, each of which also writes a `sent` row for every message.
import type { Knex } from 'knex';
import { TercetError } from 'tercet';
import { MessageService } from 'tercet/messaging';
import { config, db, serve, tercet } from '../service.js';
import { createBus } from './bus.js';
import { CONSUMERS, type Order } from './order.js';

export interface ProducerConfig {
  /** It starts nothing, and leaves the sending to relays. */
  onlyPublishes: boolean;
}

const bus = await createBus(true);
const messages = (config as typeof config & ProducerConfig).onlyPublishes ? undefined : new MessageService(tercet);

/**
 * A lane's row is locked up to the commit, so its count gives the order of commits. It is taken after the publishing:
 * any earlier, it would do the work of the bus's own lock, and hide a fault in that.
 */
async function record(tx: Knex.Transaction, { notes, rollsBack }: Order, ids: string[]): Promise<void> {
  const lanes = notes.map(({ key, delayMs }) => (delayMs ? undefined : key));
  const counted = lanes.filter((lane) => lane !== undefined);
  if (counted.length > 0) await tx('lane').whereIn('name', counted).increment('commits');
  await tx('sent').insert(
    notes.map(({ number }, index) => ({
      number,
      message_id: ids[index],
      turn: lanes[index] ? tx.raw('(SELECT commits FROM lane WHERE name = ?)', [lanes[index]]) : null,
    })),
  );
  if (rollsBack) throw new Error('rolled back on purpose');
}

async function viaOutbox(order: Order): Promise<string> {
  let committing = false;
  try {
    await db.transaction(async (tx) => {
      const ids: string[] = [];
      for (const note of order.notes) {
        const { topic, key, delayMs, receipts = false } = note;
        const requiredSubscribers = note.required ? CONSUMERS : undefined;
        ids.push(await bus.publish(tx, topic, note, { key, delayMs, receipts, requiredSubscribers }));
      }
      await record(tx, order, ids);
      committing = true;
    });
    return 'committed';
  } catch (error) {
    return `${committing ? 'unknown' : 'failed'} ${String(error)}`;
  }
}

async function viaService(order: Order): Promise<string> {
  const note = order.notes[0]!;
  try {
    await messages!.transaction({ queue: note.topic, body: note }, (tx, id) => record(tx, order, [id]));
    return 'committed';
  } catch (error) {
    return `${error instanceof TercetError && error.code === 'OUTCOME_UNKNOWN' ? 'unknown' : 'failed'} ${String(error)}`;
  }
}

if (messages) {
  await tercet.start();
  await bus.start();
  await messages.start();
}
serve((_request, order) => ((order as Order).viaService ? viaService : viaOutbox)(order as Order));
