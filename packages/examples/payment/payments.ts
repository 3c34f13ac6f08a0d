import { MessageService } from 'tercet/messaging';
import { ensureTable } from '../support/database.js';
import { type Running, type Service, startAll } from '../support/service.js';

export interface Payment {
  id: string;
  cents: number;
}

export interface Payments extends Running {
  pay(payment: Payment): Promise<void>;
}

/** It has no outbox: the coordinator holds its messages. */
export async function startPayments({ db, tercet }: Service): Promise<Payments> {
  await ensureTable(db, 'payment', (table) => {
    table.string('id').primary();
    table.integer('cents').notNullable();
  });

  const messages = new MessageService(tercet);

  // Prepares, commits and confirms. After a crash in between, any instance answers the check-back by itself.
  async function pay(payment: Payment): Promise<void> {
    const message = { queue: 'payment.made', body: payment, businessType: 'payment', businessKey: payment.id };
    await messages.transaction(message, async (tx) => {
      await tx('payment').insert(payment);
    });
  }

  return { pay, ...(await startAll(tercet, messages)) };
}
