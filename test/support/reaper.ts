// Outlives its parent to clean up after it. Each line of input replaces the list; the input ends when the parent does.
import { createInterface } from 'node:readline';
import { type Leftovers, removeLeftovers } from './leftovers.js';

let latest: string | undefined;
for await (const line of createInterface({ input: process.stdin })) latest = line;
if (latest) removeLeftovers(JSON.parse(latest) as Leftovers);
