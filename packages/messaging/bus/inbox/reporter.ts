import { Batcher } from '../../../kit/batcher.js';
import { messageOf } from '../../../kit/errors.js';
import { isTransactionId } from '../../../model/ids.js';
import type { DecodedEvent } from '../../../model/message/event.js';
import { isReceiptTopic } from '../../../model/message/receipt.js';
import type { TransportConnection } from '../../../model/message/transport.js';
import type { Service } from '../../../service/extension.js';
import { acknowledgeMessage } from '../../ask.js';
import { encodeReceipt } from '../receipt-format.js';

/** Reports that pile up past this, behind a broker or coordinator that is away, are dropped. */
const WAITING_MAX = 10_000;
const BATCH_MAX = 500;

type Report = Pick<DecodedEvent, 'id' | 'receiptTopic' | 'ackId'>;

/** Tells publishers what has been handled. A lost report is repaired by the resend, whose duplicate is reported too. */
export class Reporter<Tx> {
  readonly #batcher = new Batcher<Report>({ limit: { maxCount: BATCH_MAX }, run: (reports) => this.#send(reports) });

  constructor(
    private readonly service: Service<Tx>,
    private readonly connection: TransportConnection,
  ) {}

  report({ id, receiptTopic: asked, ackId }: DecodedEvent): void {
    // An event must not be able to make this service publish on any topic that it names.
    const receiptTopic = asked !== undefined && isReceiptTopic(asked) && isTransactionId(id) ? asked : undefined;
    if (receiptTopic === undefined && ackId === undefined) return;
    if (this.#batcher.waitingCount < WAITING_MAX) this.#batcher.add({ id, receiptTopic, ackId });
  }

  idle(): Promise<void> {
    return this.#batcher.idle();
  }

  async #send(reports: readonly Report[]): Promise<void> {
    const acknowledgements = reports.map(async ({ ackId }) => {
      if (ackId !== undefined) await acknowledgeMessage(this.service.link, ackId, this.service.name);
    });
    const outcomes = await Promise.allSettled([this.#sendReceipts(reports), ...acknowledgements]);
    const failure = outcomes.find((outcome) => outcome.status === 'rejected');
    if (!failure) return;
    const fields = { error: messageOf(failure.reason) };
    this.service.environment.logger.warn(fields, 'handled messages could not be reported, and will come again');
  }

  async #sendReceipts(reports: readonly Report[]): Promise<void> {
    const { name: service, environment } = this.service;
    const receipts = reports.flatMap(({ id, receiptTopic }) =>
      receiptTopic === undefined ? [] : encodeReceipt(receiptTopic, { id, service }, environment),
    );
    if (receipts.length === 0) return;
    for (const result of await this.connection.send(receipts)) if (result.kind === 'failed') throw result.error;
  }
}
