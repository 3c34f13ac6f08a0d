import type { Knex } from 'knex';
import type { Order } from '../orders.js';

export interface Databases {
  order: Knex;
  ticket: Knex;
  user: Knex;
}

interface Seat {
  id: string;
  cents: number;
  order_id: string | null;
  owner: string | null;
}

/** Every way in which the three databases disagree, once nothing is in progress. */
export async function audit(dbs: Databases, openingCents: Record<string, number>): Promise<string[]> {
  const orders = await dbs.order<Order & { status: string }>('order');
  const seats = await dbs.ticket<Seat>('seat');
  const deposits = await dbs.user<{ buyer: string; cents: number }>('deposit');
  const paid = new Set(await dbs.user('payment').where({ state: 'paid' }).pluck<string[]>('order_id'));
  const problems: string[] = [];

  for (const { id, buyer, seat, status } of orders) {
    const owns = seats.some((row) => row.id === seat && row.order_id === id && row.owner === buyer);
    if (status === 'NEW') problems.push(`order ${id} has not ended`);
    if (owns !== (status === 'FINISH'))
      problems.push(`order ${id} is ${status}, and ${owns ? 'has' : 'lacks'} its seat`);
    if (paid.has(id) !== owns) problems.push(`order ${id} ${owns ? 'has its seat unpaid' : 'is paid with no seat'}`);
  }
  for (const { id, order_id, owner } of seats) {
    if (order_id !== null && owner === null) problems.push(`seat ${id} is still locked`);
    if (owner !== null && !orders.some((order) => order.id === order_id)) problems.push(`seat ${id} has no order`);
  }
  for (const { buyer, cents } of deposits) {
    const owed = seats.reduce((sum, seat) => sum + (seat.owner === buyer ? seat.cents : 0), 0);
    const spent = (openingCents[buyer] ?? 0) - cents;
    if (spent !== owed) problems.push(`${buyer} has spent ${spent} cents on seats worth ${owed}`);
  }
  return problems;
}
