// A shop that holds an amount in a second service, as a marketplace holds a card. All of it ends with the test.
import { randomUUID } from 'node:crypto';
import type { PrepareOptions, SettledMessage } from 'tercet';
import { Bus } from 'tercet/messaging';
import type { CoordinatorFrame, ParticipantFrame } from '../../packages/model/rpc/index.js';
import type { Transport } from '../../packages/model/rpc/transport.js';
import { until } from '../support/wait.js';
import { type Bank, remote } from '../support/world.js';

export const HOUR_MS = 3_600_000;
export const SETTLED = { wait: 'settled' } as const;
export const TOPICS = { confirmed: 'order.paid', cancelled: 'order.released' };

export interface Capture {
  cents: number;
}

/** An action that freezes an amount, takes what the decision says, and gives back the rest. */
export function cardOf(bank: Bank, beforeConfirm: () => unknown = () => {}): (cents: number) => Promise<string> {
  return bank.action('card', {
    try: (tx, cents: number) =>
      tx('account')
        .where({ id: 'A' })
        .increment({ balance: -cents, frozen: cents })
        .then(() => `held ${cents}`),
    async confirm(tx, cents) {
      await beforeConfirm();
      const taken = (bank.tercet.branch.decision as Capture | undefined)?.cents ?? cents;
      await tx('account')
        .where({ id: 'A' })
        .increment({ balance: cents - taken, frozen: -cents });
    },
    cancel: (tx, cents) => tx('account').where({ id: 'A' }).increment({ balance: cents, frozen: -cents }),
  });
}

/** Prepares `work` in `callee` under a new key. */
export async function holdIn(shop: Bank, callee: Bank, work: () => unknown, options: Partial<PrepareOptions> = {}) {
  const ref = { key: randomUUID() };
  const body = () => remote(shop.tercet, callee.tercet, work);
  return { ref, ...(await shop.tercet.prepare(body, { ...ref, holdMs: HOUR_MS, ...options })) };
}

export async function startBus({ tercet }: Bank): Promise<Bus> {
  const bus = new Bus(tercet, { pollIntervalMs: 50 });
  await bus.start();
  return bus;
}

/** Subscribes a service to both topics. */
export async function listen({ tercet }: Bank) {
  const heard: { topic: string; body: SettledMessage }[] = [];
  const bus = new Bus(tercet, { pollIntervalMs: 50 });
  for (const topic of Object.values(TOPICS))
    bus.subscribe<SettledMessage>(topic, (_, { body }) => void heard.push({ topic, body }));
  await bus.start();
  const about = (id: string) => heard.filter(({ body }) => body.transactionId === id);
  return { about, first: (id: string) => until(() => about(id)[0], `the message about ${id}`) };
}

/** Makes the service that uses it look like one from before holds had values. */
export function asOlderLibrary(coordinator: Transport): Transport {
  return rewriting(coordinator, {
    sent: ({ hello, requests, outcomes }) => ({
      hello: hello && { ...hello, features: undefined },
      requests: requests.map(({ id, request }) => ({
        id,
        request: 'takesValue' in request ? { ...request, takesValue: undefined } : request,
      })),
      outcomes,
    }),
  });
}

export function asOlderCoordinator(coordinator: Transport): Transport {
  return rewriting(coordinator, {
    received: (frame) => ({ ...frame, welcome: frame.welcome && { logId: frame.welcome.logId } }),
  });
}

interface Rewrites {
  sent?: (frame: ParticipantFrame) => ParticipantFrame;
  received?: (frame: CoordinatorFrame) => CoordinatorFrame;
}

function rewriting(coordinator: Transport, { sent, received }: Rewrites): Transport {
  return {
    label: coordinator.label,
    connect(receiver) {
      const channel = coordinator.connect({
        closed: (cause) => receiver.closed(cause),
        frame: (frame) => receiver.frame(received?.(frame) ?? frame),
      });
      return { close: () => channel.close(), send: (frame) => channel.send(sent?.(frame) ?? frame) };
    },
  };
}
