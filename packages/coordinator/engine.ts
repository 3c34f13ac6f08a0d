import type { AdminBackend, RecordRefusal } from '../admin-api/contract.js';
import type { Environment } from '../kit/environment.js';
import type { MessageTransport } from '../model/message/transport.js';
import { MessageServer } from './messages/message-server.js';
import type { AlarmSource } from './operator/alarms.js';
import type { Gauges } from './operator/cluster.js';
import { OperatorService } from './operator/operator-service.js';
import { type CoordinatorOptions, resolveSettings } from './settings.js';
import type { Store } from './store/index.js';
import { Supervisor } from './supervisor.js';
import { newContext } from './common/context.js';
import { TransactionEngine } from './transactions/transaction-engine.js';

/** The three parts of a coordinator, put together. It has no socket or driver: all that it touches is handed to it. */
export class Engine extends Supervisor {
  readonly #operator: OperatorService;

  constructor(store: Store, options: CoordinatorOptions, environment: Environment, broker?: MessageTransport) {
    const context = newContext(resolveSettings(options), environment);
    const transactions = new TransactionEngine(store, store.schedules, context);
    const messages = new MessageServer(store.messages, context, broker);
    const operator = new OperatorService(store, context, transactions, messages);
    super(store, context, {
      transactions,
      others: [messages, operator],
      route: (request, gone, early) =>
        request.op === 'messaging' ? messages.run(request, gone) : transactions.run(request, early),
    });
    this.#operator = operator;
  }

  get admin(): AdminBackend {
    return this.#operator.admin;
  }

  get recordRefusal(): RecordRefusal {
    return this.#operator.recordRefusal;
  }

  get alarms(): AlarmSource {
    return this.#operator.alarms;
  }

  /** At most two recovery intervals old. Rejects with `UNAVAILABLE` without the log. */
  gauges(): Promise<Gauges> {
    return this.#operator.gauges();
  }
}
