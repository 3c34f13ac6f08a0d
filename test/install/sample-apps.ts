import { cpSync } from 'node:fs';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { expect } from 'vitest';
import { makeCertificate } from '../support/brokers/certificate.js';
import type { Project } from './project.js';

/** Runs a sample application, which makes one transfer that commits and one that is cancelled, over HTTP. */
export async function expectOneTransfer(project: Project, main: string) {
  const file = project.path(`${main}.db`);
  expect(await project.node(main, file)).toBe('A to B: 2xx\nA to C: 5xx\n');
  const db = new Sqlite(file, { readonly: true });
  try {
    expect(db.prepare('SELECT * FROM account ORDER BY id').all()).toEqual([
      { id: 'A', balance: 700, frozen: 0 },
      { id: 'B', balance: 300, frozen: 0 },
    ]);
    expect(db.prepare('SELECT count(*) FROM tercet_confirm_log').pluck().get()).toBe(2);
  } finally {
    db.close();
  }
}

export const SERVED = join(import.meta.dirname, 'fixtures/served.mjs');

/** Runs that sample, or a bundle of it, on a PostgreSQL database. */
export async function expectServed(project: Project, url: string, node = process.execPath, main = 'served.mjs') {
  cpSync(SERVED, project.path('served.mjs'));
  const { certFile, keyFile } = makeCertificate();
  expect(await project.run(node, '--throw-deprecation', main, url, certFile, keyFile)).toBe('confirmed\n');
}
