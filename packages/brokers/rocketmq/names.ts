// These names are stored in the broker, so they must never change.
import { brokerName } from '../names.js';

export type TopicType = 'FIFO' | 'TRANSACTION';

/** With the prefix, and the one that the broker adds for retries, under RocketMQ's 127 characters. */
const RULES = { unsafe: /[^\w-]/g, maxChars: 100 };

/** At its limit the proxy moves a message to a dead-letter queue, where no inbox would see it. */
export const GROUP_RETRIES_MIN = 1_000_000_000;

/** A topic's broker topic, or a service's consumer group. */
export function rocketmqName(name: string): string {
  // RocketMQ allows no dots. Swapping them with underscores keeps the usual names readable, and all names distinct.
  const swapped = name.replace(/[._]/g, (mark) => (mark === '.' ? '_' : '.'));
  return `tercet-${brokerName(swapped, RULES)}`;
}

export function topicCommand(topic: string, type: TopicType): string {
  return `mqadmin updateTopic -n NAMESERVER -b BROKER -t ${rocketmqName(topic)} -a +message.type=${type}`;
}

export function groupCommand(service: string): string {
  return `mqadmin updateSubGroup -n NAMESERVER -c CLUSTER -g ${rocketmqName(service)} -o true -r ${GROUP_RETRIES_MIN}`;
}
