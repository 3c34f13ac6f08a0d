import { invalid } from '../../kit/checks.js';

/** Fits an index on every database. An adapter maps a topic to a name that its broker allows. */
export const TOPIC_MAX_CHARS = 100;

/** A whole event, as encoded. It is under the default limit of every broker, of which Kafka's 1 MiB is the lowest. */
export const EVENT_MAX_BYTES = 1_000_000;

/** Each is a queue that a broker must keep. */
export const REQUIRED_SUBSCRIBERS_MAX = 32;

const TOPIC = /^[A-Za-z0-9][A-Za-z0-9._:-]*$/;

export function isTopic(text: string): boolean {
  return text.length <= TOPIC_MAX_CHARS && TOPIC.test(text);
}

export function checkTopic(topic: unknown): asserts topic is string {
  if (typeof topic === 'string' && isTopic(topic)) return;
  const expected = `1 to ${TOPIC_MAX_CHARS} letters, digits and the characters . _ : -, starting with a letter or digit`;
  throw invalid('The topic', topic, expected);
}
