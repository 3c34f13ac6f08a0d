import type { ErrorCode } from '../../packages/kit/errors.js';

/** What the body of a transaction returns. */
export interface Receipt {
  readonly transactionId: string;
  /** The items that it counts on having reserved. */
  readonly items: readonly string[];
}

/** How one of Tercet's calls ended, for the application that made it. */
export type Told<T> = { readonly value: T } | { readonly code: ErrorCode | 'its own error' };

/** What the application has seen, in its own account. The guarantees are checked against these. */
export type Fact = { readonly task: string } & (
  | {
      readonly saw: 'body began';
      readonly transactionId: string;
      readonly key?: string;
      readonly mayRetry?: boolean;
      readonly wantsNotice?: true;
    }
  | ({ readonly saw: 'body returned' } & Receipt)
  | { readonly saw: 'attempt failed'; readonly transactionId: string }
  | {
      readonly saw: 'transaction ended';
      readonly until: 'prepared' | 'decided' | 'settled';
      readonly fingerprint?: unknown;
      readonly told: Told<Receipt>;
    }
  | {
      readonly saw: 'decision ended';
      readonly decision: 'confirm' | 'cancel';
      readonly value?: unknown;
      readonly told: Told<string>;
    }
  | { readonly saw: 'extend ended'; readonly told: Told<{ transactionId: string; expiresMs: number }> }
  | { readonly saw: 'status'; readonly transactionId: string; readonly status: string | undefined }
);
