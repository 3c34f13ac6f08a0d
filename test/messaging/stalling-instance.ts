// An instance that claims messages and then never gets further, for a test to kill or freeze.
import { Tercet } from 'tercet';
import { Bus } from 'tercet/messaging';
import { openKnex } from '../support/servers/connect.js';
import { MemoryBroker } from './memory-broker.js';

const stall = (what: string): Promise<never> => new Promise(() => console.log(what));

const transport = new MemoryBroker();
transport.fault = () => stall('sending');
const tercet = new Tercet({ service: 'shop', db: openKnex(process.argv[2]!) });
const bus = new Bus(tercet, { transport, leaseMs: 500, pollIntervalMs: 50 });
bus.subscribe('paid', async (tx) => {
  await tx('effect').insert({ service: 'shop', body: 'never committed' });
  await stall('handling');
});
await tercet.start();
await bus.start();
