// What the banks of all contenders have in common.
import type { Knex } from 'knex';
import type { Database, LocalWaits } from '../../packages/service/database/port.js';
import type { Address, Route } from '../http.js';

export type Wait = 'settled' | 'decided';
export type Phase = 'try' | 'confirm' | 'cancel';
export type Side = 'debit' | 'credit';

export interface Transfer {
  readonly key: string;
  readonly from: number;
  readonly to: number;
  readonly amount: number;
  readonly wait: Wait;
}

/** One branch's business logic. */
export type Leg = Record<Phase, (tx: Knex.Transaction, account: number, amount: number) => Promise<void> | void>;

/** One step of a saga. */
export type Step = Record<'run' | 'compensate', (tx: Knex.Transaction, transfer: Movement) => Promise<void>>;

export type Movement = Pick<Transfer, 'from' | 'to' | 'amount'>;

export const APPROVAL_TIMEOUT_MS = 7 * 24 * 60 * 60 * 1000;

export type Protocol =
  | { readonly kind: 'tercet'; readonly coordinator: string; readonly groupConfirms: boolean }
  | { readonly kind: 'baseline' }
  | { readonly kind: 'dtm'; readonly url: string }
  | { readonly kind: 'dbos'; readonly systemDatabaseUrl: string }
  | { readonly kind: 'restate'; readonly admin: Address };

export interface BankSettings {
  readonly service: string;
  readonly protocol: Protocol;
  /** With none, the branches are empty, and this one bank runs both. */
  readonly databaseUrl?: string;
  readonly poolSize: number;
  /** The bank that credits. */
  readonly payee?: Address;
}

export interface Bank extends BankSettings {
  readonly address: Address;
  readonly database: Database<Knex.Transaction>;
  readonly legs: Record<Side, Leg>;
}

export interface Participant {
  /** `/transfer` and `/saga` for the load generator, and whatever the protocol needs. */
  readonly routes: Record<string, Route>;
  wake?(): Promise<void>;
  /** Ends any background activity. */
  rest?(): Promise<void>;
}

/** Long, so that an overloaded contender shows as slow and does not fail. */
export const WAITS: LocalWaits = { connectionWaitMs: 30_000, lockWaitMs: 30_000 };
