import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import type { Engine } from '../support/databases.js';
import { gate } from '../support/wait.js';
import { bump, type Fixture, note, rejectionOf } from './database-fixture.js';

type Work<Tx> = (tx: Tx) => Promise<unknown>;

const CLOSED = { code: 'TRANSACTION_CLOSED' };

/** What an adapter must do to let messages be published. */
export function adoption<Tx>(fixture: Fixture<Tx>, engine: Engine, usersToo: boolean): void {
  describe.each([...(usersToo ? ["the user's transaction"] : []), "a handler's transaction"])('%s', (kind) => {
    function open() {
      const subject = fixture.open();
      const inside = (work: Work<Tx>) =>
        kind.startsWith('the user') ? subject.ownTransaction(work) : subject.transaction(({ tx }) => work(tx));
      return { ...subject, inside, adopt: (tx: Tx) => subject.database.adopt!(tx) };
    }

    test('statements share its fate, and that of a savepoint', async () => {
      const { inside, adopt, savepoint } = open();
      const doomed = (id: number) => async (tx: Tx) => {
        await adopt(tx).query(note(id));
        throw new Error('boom');
      };
      await rejectionOf(inside(doomed(1)));
      await inside(async (tx) => {
        await rejectionOf(savepoint(tx, doomed(2)));
        const values = [3, "?'$1", Uint8Array.of(0, 255)];
        expect((await adopt(tx).query('INSERT INTO note VALUES (?, ?, ?)', values)).affected).toBe(1);
        const { rows } = await adopt(tx).query('SELECT label, payload FROM note');
        expect(rows).toEqual([{ label: "?'$1", payload: Buffer.of(0, 255) }]);
      });
      expect(await fixture.notes()).toEqual([3]);
    });

    test('the outermost commit is announced', async () => {
      const { inside, adopt, savepoint, run } = open();
      const announced = gate();
      let early = true;
      await inside(async (tx) => {
        let heard = false;
        await savepoint(tx, (inner) =>
          Promise.resolve(adopt(inner).afterCommit(() => announced.open(void (heard = true)))),
        );
        await run(tx, note(1));
        early = heard;
      });
      await announced.promise;
      expect(early).toBe(false);
    });

    test('nothing runs once it has ended', async () => {
      const { inside, adopt } = open();
      let kept!: { tx: Tx; adopted: ReturnType<typeof adopt> };
      await inside((tx) => Promise.resolve(void (kept = { tx, adopted: adopt(tx) })));
      expect(() => adopt(kept.tx)).toThrow(expect.objectContaining(CLOSED));
      await expect(kept.adopted.query(note(1))).rejects.toMatchObject(CLOSED);
      expect(await fixture.notes()).toEqual([]);
    });

    if (engine === 'sqlite')
      test('nothing runs after an error that rolled it back', async () => {
        const { inside, adopt, run } = open();
        const work: Work<Tx> = async (tx) => {
          await run(tx, note(1));
          await rejectionOf(run(tx, 'INSERT OR ROLLBACK INTO note (id) VALUES (1)'));
          await adopt(tx).query(note(2));
        };
        await rejectionOf(inside(work));
        expect(await fixture.notes()).toEqual([]);
      });

    if (engine === 'mysql' || engine === 'mariadb')
      test.each(['afterwards', 'meanwhile'])(
        'a statement that is sent %s does not outlive a deadlock',
        async (when) => {
          const { inside, adopt, run } = open();
          // The larger transaction survives a deadlock.
          const rival = await fixture.hold('INSERT INTO note (id) VALUES (11), (12), (13), (14), (15)');
          await rival.raw(bump(2));
          let rivalsWait!: Promise<unknown>;
          const work: Work<Tx> = async (tx) => {
            await run(tx, bump(1));
            rivalsWait = rival.raw(bump(1)).then();
            await fixture.untilRunning(bump(1));
            const write = async () => adopt(tx).query(note(1));
            // The sleep lets the write be asked for before the deadlocking statement, and still be sent after it.
            void run(tx, 'DO SLEEP(0.2)');
            await nextTurn();
            const early = when === 'meanwhile' ? write() : undefined;
            await nextTurn();
            const deadlocked = rejectionOf(run(tx, bump(2)));
            await (early ?? deadlocked.then(write));
            throw await deadlocked;
          };
          await rejectionOf(inside(work));
          await rivalsWait;
          await rival.rollback();
          expect(await fixture.notes()).toEqual([]);
        },
      );
  });
}
