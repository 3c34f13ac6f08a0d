// Each run writes an effect with no unique constraint, so a second would show. The row's id gives the order.
import { serve, tercet } from '../service.js';
import { createBus } from './bus.js';
import { type Note, TOPICS } from './order.js';

const bus = await createBus(false);
for (const subscribed of TOPICS) {
  bus.subscribe<Note>(subscribed, async (tx, { body, topic, key, attempt }) => {
    await tx('effect').insert({ number: body.number, topic, lane: key ?? null, attempt, at_ms: Date.now() });
    if (attempt <= (body.throws ?? 0)) throw new Error('failing on purpose');
  });
}
await tercet.start();
await bus.start();
serve();
