// Coordinators with fewer than the three parts, for logs in memory that have no store for the others.
import { MessageServer } from '../../packages/coordinator/messages/message-server.js';
import { resolveSettings, type Settings } from '../../packages/coordinator/settings.js';
import type { MessageStores } from '../../packages/coordinator/store/messages/port.js';
import type { Log } from '../../packages/coordinator/store/port.js';
import type { ScheduleStore } from '../../packages/coordinator/store/schedules.js';
import { Supervisor } from '../../packages/coordinator/supervisor.js';
import { newContext } from '../../packages/coordinator/common/context.js';
import { TransactionEngine } from '../../packages/coordinator/transactions/transaction-engine.js';
import type { Environment } from '../../packages/kit/environment.js';
import { MemorySchedules } from './memory-schedules.js';

export function transactionsOnly(
  log: Log,
  settings: Partial<Settings>,
  environment: Environment,
  schedules: ScheduleStore = new MemorySchedules(),
): Supervisor {
  const context = newContext(resolveSettings(settings), environment);
  const transactions = new TransactionEngine(log, schedules, context);
  return new Supervisor(log, context, {
    transactions,
    others: [],
    route(request, _gone, early) {
      if (request.op === 'messaging') throw new Error('This coordinator was made without a message server.');
      return transactions.run(request, early);
    },
  });
}

export function transactionsAndMessages(
  log: Log & { readonly messages: MessageStores },
  settings: Partial<Settings>,
  environment: Environment,
): Supervisor {
  const context = newContext(resolveSettings(settings), environment);
  const transactions = new TransactionEngine(log, new MemorySchedules(), context);
  const messages = new MessageServer(log.messages, context);
  return new Supervisor(log, context, {
    transactions,
    others: [messages],
    route: (request, gone) => (request.op === 'messaging' ? messages.run(request, gone) : transactions.run(request)),
  });
}
