import { Bus, type MessageTransport } from 'tercet/messaging';
import { config, tercet } from '../service.js';

type Adapter = Record<string, (options: { url: string }) => MessageTransport>;

/** Short, so that leases lapse and resends fire often. No outage of the run is to use up a message's attempts. */
const SETTINGS = {
  leaseMs: 2_000,
  handlerTimeoutMs: 3_000,
  retryMax: 100,
  retryBaseMs: 50,
  retryCapMs: 1_000,
  resendBaseMs: 3_000,
  resendCapMs: 6_000,
};

export async function createBus(receipts: boolean): Promise<Bus> {
  const { broker } = config;
  const transport = broker && ((await import(`tercet/${broker.name}`)) as Adapter)[broker.name]!({ url: broker.url });
  return new Bus(tercet, { ...SETTINGS, transport, receipts });
}
