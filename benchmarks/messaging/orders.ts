// What the messaging scenarios and their processes agree on.

export const TOPIC = 'order.paid';
export const SERVICE_PROGRAM = new URL('service.ts', import.meta.url);

export interface ServiceSettings {
  readonly service: string;
  readonly databaseUrl: string;
  readonly poolSize: number;
  readonly coordinator?: string;
  readonly brokerUrl?: string;
  readonly subscribes?: boolean;
}

export interface Publish {
  readonly serial: number;
  readonly key?: string;
}

export interface Order {
  readonly serial: number;
  readonly buyer: string;
  readonly lines: readonly { sku: string; quantity: number; cents: number }[];
}

export function orderNumbered(serial: number): Order {
  const lines = [1, 2, 3].map((line) => ({ sku: `sku-1000${line}`, quantity: line, cents: 4_500 }));
  return { serial, buyer: 'buyer-100042', lines };
}
