import { sharedByCopies } from '../../kit/copies.js';
import { TercetError } from '../../kit/errors.js';
import type { Message } from '../../messaging/bus/message.js';
import { checkUserTopic } from '../../messaging/bus/outbox/publish.js';
import { checkSubscribeOptions, type SubscribeOptions } from '../../messaging/bus/subscription.js';
import { prototypesOf } from '../../service/extension.js';

export interface Subscription {
  readonly topic: string;
  readonly method: string | symbol;
  readonly options: SubscribeOptions;
}

const subscriptionsByPrototype = sharedByCopies('subscriptions', () => new WeakMap<object, Subscription[]>());

/**
 * Makes a method of a provider or a controller the service's subscriber to a topic. It gets the message, and its writes
 * to `tercet.tx` commit once, as with `bus.subscribe`. The module needs the option `bus`.
 *
 * @throws `INVALID_ARGUMENT` for a bad topic or option, or on anything but an instance method.
 * @example
 * \@Subscribe('order.paid')
 * async ship({ body }: Message<{ order: string }>) {
 *   await this.tercet.tx('shipment').insert({ order: body.order });
 * }
 */
export function Subscribe(
  topic: string,
  options: SubscribeOptions = {},
): <Method extends (message: Message<never>) => unknown>(
  target: object,
  method: string | symbol,
  descriptor: TypedPropertyDescriptor<Method>,
) => void {
  checkUserTopic(topic);
  checkSubscribeOptions('@Subscribe()', options);
  return (target, method, descriptor) => {
    if (typeof target !== 'object' || typeof descriptor?.value !== 'function') {
      const message = '@Subscribe goes on a method that is not static, in a project with experimentalDecorators.';
      throw new TercetError('INVALID_ARGUMENT', message);
    }
    subscriptionsByPrototype.set(target, [...(subscriptionsByPrototype.get(target) ?? []), { topic, method, options }]);
  };
}

/** Inherited ones too. An override that repeats its parent's `@Subscribe` counts once. */
export function subscriptionsOf(instance: object): Subscription[] {
  const all = prototypesOf(instance).flatMap((prototype) => subscriptionsByPrototype.get(prototype) ?? []);
  return all.filter((one) => one === all.find(({ topic, method }) => topic === one.topic && method === one.method));
}
