// Sends what another process of its service has published, and takes the receipts.
import { serve, tercet } from '../service.js';
import { createBus } from './bus.js';

const bus = await createBus(true);
await tercet.start();
await bus.start();
serve();
