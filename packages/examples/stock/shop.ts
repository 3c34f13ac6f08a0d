import { MessageService } from 'tercet/messaging';
import { ensureTable } from '../support/database.js';
import { type Running, type Service, startAll } from '../support/service.js';

export interface Order {
  id: string;
  buyer: string;
  item: string;
  quantity: number;
  cents: number;
}

export interface Shop extends Running {
  place(order: Order): Promise<void>;
}

/** Prepares and confirms by hand. `messages.transaction`, as in the payment example, does all this in one call. */
export async function startShop({ db, tercet }: Service): Promise<Shop> {
  await ensureTable(db, 'wallet', (table) => {
    table.string('buyer').primary();
    table.integer('cents').notNullable();
  });
  await ensureTable(db, 'order', (table) => {
    table.string('id').primary();
    table.string('state').notNullable();
  });

  // Inserting first waits for an order that is still being written, and shuts out one that has not begun.
  async function outcomeOf(id: string): Promise<'commit' | 'rollback'> {
    await db('order').insert({ id, state: 'cancelled' }).onConflict('id').ignore();
    return (await db('order').where({ id, state: 'placed' }).first()) ? 'commit' : 'rollback';
  }

  const messages = new MessageService(tercet, { checkBack: ({ id }) => outcomeOf(id) });

  async function place(order: Order): Promise<void> {
    const { id, buyer, cents } = order;
    await messages.prepare({ id, queue: 'stock.ordered', body: order, businessType: 'order', businessKey: id });
    try {
      await db.transaction(async (tx) => {
        await tx('order').insert({ id, state: 'placed' });
        const charged = await tx('wallet').where({ buyer }).where('cents', '>=', cents).decrement('cents', cents);
        if (!charged) throw new Error(`${buyer} cannot afford the order`);
      });
    } catch (error) {
      // An error may be only the lost answer to a commit. If this fails too, the check-back settles the message.
      if ((await outcomeOf(id)) === 'rollback') {
        await messages.discard(id);
        throw error;
      }
    }
    await messages.confirm(id);
  }

  return { place, ...(await startAll(tercet, messages)) };
}
