// Removes the demo's data. The demo and its processes all hold this one's input open, so it ends when they all have.
import { rm } from 'node:fs/promises';
import { text } from 'node:stream/consumers';

export interface Litter {
  directory?: string;
  server?: string;
  databases: string[];
}

const { directory, server, databases } = JSON.parse((await text(process.stdin)) || '{}') as Litter;
if (directory) await rm(directory, { recursive: true, force: true });
if (server) {
  const { openDatabase } = await import('./database.js');
  const db = openDatabase(server);
  try {
    for (const name of databases) await db.raw('DROP DATABASE IF EXISTS ??', [name]);
  } catch (error) {
    console.error(`Could not drop the databases ${databases.join(', ')}: ${(error as Error).message}`);
  }
  await db.destroy();
}
