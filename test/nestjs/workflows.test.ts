import { Inject, Injectable } from '@nestjs/common';
import { type Saga, type StepHandle, Tercet } from 'tercet';
import { TercetModule } from 'tercet/nestjs';
import { expect, test } from 'vitest';
import { until } from '../support/wait.js';
import { Accounts, start, surroundings } from './application.js';

@Injectable()
class Journal {
  readonly note: StepHandle<string>;

  constructor(@Inject(Tercet) tercet: Tercet) {
    this.note = tercet.step('note', { run: (tx, effect: string) => tx('journal').insert({ effect }) });
  }
}

@Injectable()
class Payouts {
  readonly pay: Saga<number, void>;

  constructor(@Inject(Tercet) tercet: Tercet, @Inject(Journal) journal: Journal, @Inject(Accounts) accounts: Accounts) {
    this.pay = tercet.workflow('pay', async (flow, cents: number) => {
      await flow.transaction(() => accounts.debit(cents), { pointOfNoReturn: true });
      await flow.step(journal.note, 'paid');
    });
    tercet.schedule(
      'report',
      { cron: '* * * * * *' },
      tercet.workflow('report', (flow) => flow.step(journal.note, 'tick')),
    );
  }
}

test("providers declare steps, workflows and schedules, which use each other's handles and actions", async () => {
  const { options, db, account } = await surroundings();
  const app = await start({ imports: [TercetModule.forRoot(options)], providers: [Payouts, Journal, Accounts] });
  await app.get(Payouts).pay(30);
  expect(await account()).toEqual({ balance: 70, frozen: 0 });
  expect(await db('journal').where({ effect: 'paid' })).toHaveLength(1);
  await until(() => db('journal').where({ effect: 'tick' }).first(), 'a tick');
});
