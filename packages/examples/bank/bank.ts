import { once } from 'node:events';
import type { Server } from 'node:http';
import type { Knex } from 'knex';
import { Tercet } from 'tercet';
import { z } from 'zod';
import { Accounts, createAccountTable } from './accounts.js';
import { answer, type Bank } from './api.js';
import { jsonServer } from './http.js';
import { Transfers } from './transfers.js';

const settingsSchema = z.object({
  BANK_NAME: z.string(),
  BANK_PORT: z.coerce.number().int().min(1).max(65_535),
  BANK_DATABASE: z.string(),
  BANK_COORDINATOR: z.string(),
  OTHER_BANK: z.url(),
});

export type Settings = z.infer<typeof settingsSchema>;

export function readSettings(): Settings {
  const { data, error } = settingsSchema.safeParse(process.env);
  if (error) throw new Error(`Set these environment variables:\n${z.prettifyError(error)}`);
  return data;
}

export async function startBank(settings: Settings, db: Knex): Promise<Bank & { server: Server }> {
  await createAccountTable(db);

  const tercet = new Tercet({ service: settings.BANK_NAME, coordinator: settings.BANK_COORDINATOR.split(','), db });
  const accounts = tercet.register(new Accounts(tercet));
  const transfers = tercet.register(new Transfers(tercet, accounts, settings.OTHER_BANK));
  await tercet.start();

  const bank = { db, tercet, accounts, transfers };
  const server = jsonServer((request) => answer(bank, request));
  await once(server.listen(settings.BANK_PORT, '127.0.0.1'), 'listening');
  console.log(`${settings.BANK_NAME} is listening on port ${settings.BANK_PORT}`);
  return { ...bank, server };
}
