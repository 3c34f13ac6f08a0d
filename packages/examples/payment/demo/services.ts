// The services, with switches by which the demo makes them fail at exact moments. Not code to copy.
import { filtered } from '../../support/broker.js';
import { crash, host } from '../../support/host.js';
import type { Service } from '../../support/service.js';
import { startAccounting } from '../accounting.js';
import { startPayments } from '../payments.js';

const roles = {
  async payments(service: Service) {
    const client = service.db.client as { releaseConnection(connection: unknown): unknown };
    const crashAt = (moment: 'before commit' | 'after commit'): void =>
      void service.db.on('query-response', (_: unknown, { sql }: { sql: string }) => {
        if (!/^insert into .payment./.test(sql)) return;
        if (moment === 'before commit') crash();
        else client.releaseConnection = crash;
      });
    return { ...(await startPayments(service)), crashAt };
  },

  async accounting(service: Service) {
    let doomed: string | undefined;
    let lost = 0;
    const keep = (_topic: string, text: string): boolean => {
      if (doomed === undefined || !text.includes(doomed)) return true;
      lost++;
      return false;
    };
    const { transport } = service.busOptions;
    const busOptions = { ...service.busOptions, transport: transport && filtered(transport, keep) };
    const lose = (paymentId: string | undefined): void => void (doomed = paymentId);
    return { ...(await startAccounting({ ...service, busOptions })), lose, lost: (): number => lost };
  },
};
export type Roles = typeof roles;

await host(roles);
