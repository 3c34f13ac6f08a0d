// The smallest barrier there is, for the contenders that bring none: one row for each phase that has run.
import type { Knex } from 'knex';
import type { SqlRunner } from '../../packages/service/database/port.js';
import { ACCOUNT_STEPS } from './accounts.js';
import { type Bank, type Movement, type Participant, type Phase, type Side, WAITS } from './bank.js';

export interface Marked {
  readonly gid: string;
  readonly side: Side;
}

export type MarkedStep = Marked & Movement;

export interface Marks {
  /** A phase runs if its mark is new. A cancel also marks the try, and is empty if that mark is new. */
  once(branch: Marked, phase: Phase, work: (tx: Knex.Transaction) => Promise<void> | void): Promise<void>;
  runStep(step: MarkedStep): Promise<void>;
  compensateStep(step: MarkedStep): Promise<void>;
}

export async function createMarks({ database }: Bank): Promise<Marks> {
  const [ignore, unlessExisting] = database.dialect === 'mysql' ? [' IGNORE', ''] : ['', ' ON CONFLICT DO NOTHING'];
  const ascii = database.dialect === 'mysql' ? ' CHARACTER SET ascii COLLATE ascii_bin' : '';
  // One key and no other index, like Tercet's tables.
  const table = `CREATE TABLE phase_mark (
    gid VARCHAR(36)${ascii}, side VARCHAR(6)${ascii}, phase VARCHAR(7)${ascii}, PRIMARY KEY (gid, side, phase))`;
  await database.transaction((local) => local.query(table), WAITS);
  const insert = `INSERT${ignore} INTO phase_mark VALUES (?, ?, ?)${unlessExisting}`;

  async function isNew(sql: SqlRunner, { gid, side }: Marked, phase: Phase): Promise<boolean> {
    return (await sql.query(insert, [gid, side, phase])).affected === 1;
  }

  const once: Marks['once'] = (branch, phase, work) =>
    database.transaction(async (local) => {
      const neverTried = phase === 'cancel' && (await isNew(local, branch, 'try'));
      if ((await isNew(local, branch, phase)) && !neverTried) await work(local.tx);
    }, WAITS);

  return {
    once,
    runStep: (step) => once(step, 'try', (tx) => ACCOUNT_STEPS[step.side].run(tx, step)),
    compensateStep: (step) => once(step, 'cancel', (tx) => ACCOUNT_STEPS[step.side].compensate(tx, step)),
  };
}

/** Bank B under a workflow engine. A plain call from a durable step costs less than a second workflow would. */
export async function depositingBank(bank: Bank): Promise<Participant> {
  const marks = await createMarks(bank);
  return { routes: { '/deposit': (step: MarkedStep) => marks.runStep(step) } };
}
