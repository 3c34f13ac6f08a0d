import type { Transaction } from 'sequelize';
import { type Database, ignore, refuseToEnd, type TransactorHost } from '../../service/extension.js';
import { afterOutcome } from '../data-layer/database.js';
import {
  attach,
  type InnerTransaction,
  isFinished,
  markFinished,
  type Namespace,
  onNested,
  onPrepare,
  pinName,
  redirectAfterCommit,
  runAfterCommitHooks,
} from './internals.js';

/** Makes a new transaction a handler's. */
export function bind(tx: InnerTransaction, connection: object, host: TransactorHost): Transaction {
  const refuse = (): Promise<never> => refuseToEnd(host);
  watchNested(tx, 'tercet', host);
  afterOutcome(host, async (committed) => {
    markFinished(tx, committed ? 'commit' : 'rollback');
    if (committed) await runAfterCommitHooks(tx);
  });
  return attach(tx, connection, { commit: refuse, rollback: refuse });
}

/** Where the application has a namespace, queries that name no transaction get the handler's, as in its own callbacks. */
export function withCls(
  database: Database<Transaction>,
  namespaceOf: () => Namespace | undefined,
): Database<Transaction> {
  return {
    ...database,
    transaction(work, waits) {
      const namespace = namespaceOf();
      if (!namespace) return database.transaction(work, waits);
      const outcome: ReturnType<typeof work> = database.transaction(
        (local) =>
          new Promise((resolve) => {
            namespace.run(() => {
              namespace.set('transaction', local.tx);
              // It stays after a rollback, so that a handler which runs on past its deadline writes nothing.
              outcome.then(() => namespace.set('transaction', null)).catch(ignore);
              resolve(work(local));
            });
          }),
        waits,
      );
      return outcome;
    },
  };
}

function watchNested(parent: InnerTransaction, parentName: string, host: TransactorHost): void {
  onNested(parent, (nested, index) => {
    const name = `${parentName}_${index}`;
    pinName(nested, name);
    redirectAfterCommit(nested, parent);
    onPrepare(nested, (hasCallback) => {
      // Only those with a callback have to end: Sequelize itself leaves others open, as in `findOrCreate`.
      if (hasCallback) host.savepointOpened({ isCompleted: () => isFinished(nested) });
    });
    watchNested(nested, name, host);
  });
}
