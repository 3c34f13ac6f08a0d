import { describe, expect, test } from 'vitest';
import { chainIn } from '../../packages/coordinator/store/chains.js';
import type { ListFilter, Log, LogWrite } from '../../packages/coordinator/store/port.js';
import { STATUSES } from '../../packages/model/rpc/index.js';
import { chained, created, failureOf, idOf, made, range, updated } from './log-fixtures.js';

const AWKWARD_TEXT = `'"\\ \\' ?; -- $1 %_ {a,b} NULL é 钱 💸 \u0000 \u001a \n`;
const AWKWARD_JSON = JSON.stringify(AWKWARD_TEXT);
const FAR_FUTURE_MS = 9e15;

const holderOf = async (log: Log, key: string, service = 'bank') => (await log.findKeys([{ service, key }]))[0];
const stateOf = async (log: Log, ordinal: number) => (await log.read([idOf(ordinal)]))[0]?.state;
const entry = (queue: string, dueMs = 1) => ({ queue, dueMs });

async function queued(log: Log, ...queues: string[]): Promise<string[]> {
  const wanted = queues.map((queue) => ({ queue, limit: 1_000 }));
  const work = await log.findQueued(wanted, 5_000, 'oldest');
  return work.map(({ queue, transactionId }) => `${queue}:${parseInt(transactionId, 16)}`).sort();
}

/** Writes as a coordinator does: again, until the write is made or the log shows that it cannot be. */
async function insist(
  log: Log,
  writes: LogWrite[],
  isOpen: (write: LogWrite) => Promise<boolean>,
): Promise<LogWrite[]> {
  const won: LogWrite[] = [];
  while (writes.length > 0) {
    const ids = await log.write(writes);
    const left: LogWrite[] = [];
    for (const write of writes) {
      if (ids.has(write.id)) won.push(write);
      else if (await isOpen(write)) left.push(write);
    }
    writes = left;
  }
  return won;
}

/** The contract of `Log`. `openLogs` gives two open logs on one new, empty store, whose clock is the real one. */
export function describeLog(openLogs: () => Promise<[Log, Log]>): void {
  test('has one identity and a UTC clock', async () => {
    const [log, other] = await openLogs();
    const { logId } = await log.open();
    expect(logId).toMatch(/^[0-9a-f]{16}$/);
    expect((await other.open()).logId).toBe(logId);
    const beforeMs = Date.now();
    const times = [await log.now(), (await log.findDue(['tcc'], 1, 'oldest')).nowMs];
    for (const nowMs of times) {
      expect(Number.isInteger(nowMs)).toBe(true);
      expect(nowMs).toBeGreaterThanOrEqual(beforeMs - 1);
      expect(nowMs).toBeLessThanOrEqual(Date.now());
    }
  });

  test('answers empty requests, and ones for what it could not hold', async () => {
    const [log] = await openLogs();
    expect(await log.write([])).toEqual(new Set());
    expect(await log.read([])).toEqual([]);
    expect(await log.read([AWKWARD_TEXT, idOf(1)])).toEqual([]);
    expect(await log.findUnfinished([AWKWARD_TEXT])).toEqual([]);
    expect(await log.findKeys([])).toEqual([]);
    expect(await holderOf(log, 'k', AWKWARD_TEXT)).toBeUndefined();
    expect(await queued(log)).toEqual([]);
    expect(await queued(log, AWKWARD_TEXT)).toEqual([]);
    expect((await log.findDue([], 5, 'oldest')).ids).toEqual([]);
  });

  describe('chains', () => {
    const deltasOf = async (log: Log, ordinal: number) => (await log.read([idOf(ordinal)]))[0]?.deltas;

    test('grow and are replaced only by the writes that are made', async () => {
      const [log, other] = await openLogs();
      const first = [created(1, chained(1, AWKWARD_JSON)), created(2, chained(1, 'é')), created(3), created(4)];
      expect(await made(log, ...first)).toEqual([1, 2, 3, 4]);
      const lost = { ...chained(1, 'lost'), dropsDeltas: true };
      const losers = [updated(2, 3, lost), created(4, lost), updated(5, 2, lost)];
      expect(
        await made(log, updated(1, 2, chained(1, AWKWARD_JSON, 'b')), updated(3, 2, chained(2, 'c')), ...losers),
      ).toEqual([1, 3]);
      expect(await made(log, updated(1, 2, lost))).toEqual([]);
      const all = await Promise.all(range(5).map((each) => deltasOf(other, each)));
      expect(all).toEqual([[AWKWARD_JSON, 'b'], ['é'], ['c'], undefined, undefined]);

      await made(log, updated(1, 3, { ...chained(3, 'd'), dropsDeltas: true }), updated(2, 2, { dropsDeltas: true }));
      expect([await deltasOf(other, 1), await stateOf(other, 2)]).toEqual([['d'], updated(2, 2).state]);
      // A head that reaches back finds that the earlier deltas are gone.
      await made(log, updated(1, 4, chained(1, AWKWARD_JSON, 'b', 'd', 'e')), updated(2, 3, chained(1, 'é', 'f')));
      expect([await deltasOf(other, 1), await deltasOf(other, 2)]).toEqual([undefined, undefined]);
    });

    test('are read from where the reader is, if that is little enough and is what the log holds', async () => {
      const [log] = await openLogs();
      const [a, b] = ['a'.repeat(1_000), 'b'.repeat(50)];
      await made(log, created(1, chained(1, a)));
      await made(log, updated(1, 2, chained(1, a, b)));
      async function readKnowing(firstVersion: number, deltas: string[], maxBytes?: number) {
        const chain = chainIn(chained(firstVersion, ...deltas).state);
        const known = new Map([[idOf(1), { version: firstVersion + deltas.length - 1, chain }]]);
        return (await log.read([idOf(1)], maxBytes, known))[0];
      }
      expect(await readKnowing(1, [a], 50)).toMatchObject({ version: 2, deltas: [b] });
      expect(await readKnowing(1, [a, b], 50)).toMatchObject({ version: 2, deltas: [] });
      expect(await readKnowing(1, [a], 49)).toEqual({ id: idOf(1), version: 2, state: '' });
      expect(await readKnowing(2, [a])).toMatchObject({ deltas: [a, b] });
      // What a reader knows from before a failover that lost commits.
      for (const lost of [[a, b, 'c'], [a, b.toUpperCase()], [a.toUpperCase()]])
        expect(await readKnowing(1, lost)).toMatchObject({ deltas: [a, b] });
    });

    test('are not read if their deltas are of two histories', async () => {
      const [log] = await openLogs();
      await made(log, created(1, chained(1, 'a')));
      await made(log, updated(1, 2, chained(1, 'A', 'b')));
      expect(await log.read([idOf(1)])).toEqual([{ id: idOf(1), version: 2, state: chained(1, 'A', 'b').state }]);
    });

    test('are read whole while two writers race to extend and replace them', async () => {
      const logs = await openLogs();
      const LAST = 24;
      const firstOf = (version: number) => version - ((version - 1) % 3);
      const deltasTo = (version: number) => range(version - firstOf(version) + 1, firstOf(version)).map(String);
      await made(logs[0], created(1, chained(1, '1')));
      async function readAndExtend(log: Log): Promise<void> {
        for (;;) {
          const { version = 0, deltas } = (await log.read([idOf(1)]))[0] ?? {};
          expect(deltas).toEqual(deltasTo(version));
          if (version === LAST) return;
          const [next, first] = [version + 1, firstOf(version + 1)];
          await made(log, updated(1, next, { ...chained(first, ...deltasTo(next)), dropsDeltas: first === next }));
        }
      }
      await Promise.all([...logs, ...logs].map(readAndExtend));
    });

    test('cannot be left with a finished transaction, where no purge would find them', async () => {
      const [log] = await openLogs();
      const finished = created(1, { ...chained(1, 'a'), status: 'confirmed' });
      expect((await failureOf(log.write([finished]))).code).toBe('INVALID_ARGUMENT');
    });
  });

  describe('writes', () => {
    test('makes only the next version, and each write of a batch by itself', async () => {
      const [log, other] = await openLogs();
      expect(await made(log, created(1), created(2), created(3), created(4))).toEqual([1, 2, 3, 4]);
      expect(await made(log, updated(4, 2))).toEqual([4]);
      const state = '"lost"';
      const losers = [created(1, { state }), updated(3, 3, { state }), updated(4, 2, { state })];
      expect(await made(log, created(5), updated(2, 2), ...losers)).toEqual([2, 5]);
      const records = await other.read([...range(6), 1].map(idOf));
      expect(records.sort((first, second) => first.id.localeCompare(second.id))).toEqual(
        [1, 2, 1, 2, 1].map((version, index) => {
          const { id, state } = updated(index + 1, version);
          return { id, version, state };
        }),
      );
    });

    test('does not make the same write twice', async () => {
      const [log] = await openLogs();
      for (const write of [created(1), updated(1, 2)]) {
        expect(await made(log, write)).toEqual([1]);
        expect(await made(log, write)).toEqual([]);
      }
    });

    test('never brings back a purged transaction', async () => {
      const [log] = await openLogs();
      await made(log, created(1, { status: 'confirmed' }));
      await log.purge(FAR_FUTURE_MS, 10);
      expect(await made(log, updated(1, 2), created(2, { status: 'cancelled' }))).toEqual([2]);
      expect(await made(log, updated(1, 3, { queues: [entry('q')] }))).toEqual([]);
      expect(await log.read([idOf(1)])).toEqual([]);
      expect(await queued(log, 'q')).toEqual([]);
      expect(await log.list({ limit: 10 })).toMatchObject([{ transactionId: idOf(2) }]);
      expect(await made(log, created(1))).toEqual([1]);
    });

    test.each([
      ['awkward text', JSON.stringify({ text: AWKWARD_TEXT })],
      ['text that needs no escape', JSON.stringify({ text: 'é 钱 💸 ? ; ' })],
      ['5 MB that need escapes', JSON.stringify('\'"'.repeat(1_700_000))],
    ])('keeps %s whole', async (_, state) => {
      const [log, other] = await openLogs();
      await made(log, created(1, { state }), created(2));
      await made(log, updated(2, 2, { state, queues: [entry('q')] }));
      expect([(await stateOf(other, 1)) === state, (await stateOf(other, 2)) === state]).toEqual([true, true]);
    });

    test('takes batches and look-ups of over a thousand', async () => {
      const [log] = await openLogs();
      const all = range(1_200);
      const ids = all.map(idOf);
      expect(await made(log, ...all.map((each) => created(each, {}, { key: `k${each}` })))).toEqual(all);
      expect(await made(log, ...all.map((each) => updated(each, 2, { queues: [entry(`q${each}`)] })))).toEqual(all);
      expect(await log.read(ids)).toHaveLength(all.length);
      expect((await log.findUnfinished(ids)).sort()).toEqual(ids);
      expect(await log.findKeys(all.map((each) => ({ service: 'bank', key: `k${each}` })))).toEqual(ids);
      expect(await queued(log, ...all.map((each) => `q${each}`))).toEqual(all.map((n) => `q${n}:${n}`).sort());
    });

    test('refuses what it would have to cut or change, before any effect', async () => {
      const [log] = await openLogs();
      for (const bad of [
        created(2, { id: "'" }),
        created(2, { dueMs: NaN }),
        created(2, { queues: [entry('q'.repeat(256))] }),
        created(2, { queues: [entry('q'), entry('q')] }),
        created(2, {}, { key: 'é'.repeat(128) }),
        created(2, {}, { key: '\ud800' }),
        created(2, {}, { service: 's'.repeat(101) }),
        updated(2, 1),
      ]) {
        expect((await failureOf(log.write([created(1), bad]))).code).toBe('INVALID_ARGUMENT');
      }
      expect(await log.list({ limit: 10 })).toEqual([]);
    });
  });

  describe('keys', () => {
    test('are equal only if their bytes and service are', async () => {
      const [log, other] = await openLogs();
      const keys = [
        ...['a', 'A', 'á', 'a ', 'a\0', '', '💸', '💰', AWKWARD_TEXT].map((key) => ({ service: 'bank', key })),
        { service: 'Bank', key: 'a' },
        { service: 'ank', key: 'ab' },
        { service: 's'.repeat(100), key: 'k'.repeat(255) },
      ];
      const all = range(keys.length);
      expect(await made(log, ...keys.map((key, index) => created(index + 1, {}, key)))).toEqual(all);
      expect(await other.findKeys([...keys, { service: 'bank', key: 'b' }])).toEqual([...all.map(idOf), undefined]);
      expect((await other.list({ limit: 100 })).reverse()).toMatchObject(keys);
    });

    test('have one holder, which a rival leaves untouched', async () => {
      const [log] = await openLogs();
      const winners = await made(log, ...[1, 2].map((each) => created(each, { queues: [entry('q')] }, { key: 'k' })));
      expect(winners).toHaveLength(1);
      const [winner = 0] = winners;
      expect(await made(log, updated(winner, 2), created(3, {}, { key: 'k' }))).toEqual(winners);
      expect(await holderOf(log, 'k')).toBe(idOf(winner));
      expect(await stateOf(log, winner)).toBe(updated(winner, 2).state);
      expect(await queued(log, 'q')).toEqual([`q:${winner}`]);
    });

    test('change hands only from the named holder', async () => {
      const [log] = await openLogs();
      await made(log, created(1, { status: 'cancelled' }, { key: 'k' }), created(2, {}, { key: 'other' }));
      const taker = (ordinal: number, from: number) =>
        created(ordinal, { queues: [entry('q')] }, { key: 'k', takesKeyFrom: idOf(from) });
      expect(await made(log, taker(3, 2))).toEqual([]);
      expect(await holderOf(log, 'other')).toBe(idOf(2));
      expect(await made(log, created(3, {}, { key: 'k' }), taker(4, 1), created(5))).toEqual([4, 5]);
      expect(await made(log, taker(6, 1))).toEqual([]);
      expect(await queued(log, 'q')).toEqual(['q:4']);
      expect(await log.list({ status: 'cancelled', limit: 5 })).toMatchObject([{ key: 'k' }]);
      expect(await log.purge(FAR_FUTURE_MS, 10)).toBe(1);
      expect(await holderOf(log, 'k')).toBe(idOf(4));
    });

    test('stay with the holder when the taker is not made', async () => {
      const [log] = await openLogs();
      await made(log, created(1, {}, { key: 'a' }), created(2, {}, { key: 'b' }), created(3));
      const takers = [
        created(3, {}, { key: 'a', takesKeyFrom: idOf(1) }),
        created(4, {}, { key: 'b', takesKeyFrom: idOf(2) }),
        created(5, {}, { key: 'free', takesKeyFrom: idOf(99) }),
      ];
      expect(await made(log, ...takers)).toEqual([4, 5]);
      expect([await holderOf(log, 'a'), await holderOf(log, 'b')]).toEqual([idOf(1), idOf(4)]);
    });
  });

  describe('queues', () => {
    test('are replaced by a write that gives them and is made', async () => {
      const [log, other] = await openLogs();
      await made(log, ...range(4).map((each) => created(each, { queues: [entry('a'), entry('b')] })));
      await made(
        log,
        updated(1, 2, { queues: [entry('a', 9_000), entry('b'), entry('c')] }),
        updated(2, 2, { queues: [] }),
        updated(3, 2),
        updated(4, 3, { queues: [entry('c')] }),
      );
      expect(await queued(other, 'a', 'b', 'c')).toEqual(['a:3', 'a:4', 'b:1', 'b:3', 'b:4', 'c:1']);
    });

    test('have exact names', async () => {
      const [log] = await openLogs();
      const names = ['q', 'Q', 'q ', `'"\\{,}?`, 'NULL', 'q'.repeat(255)];
      await made(log, ...names.map((name, index) => created(index, { queues: [entry(name)] })));
      expect(await queued(log, ...names)).toEqual(names.map((name, index) => `${name}:${index}`).sort());
    });

    test('give what is due, from either end, up to each limit', async () => {
      const [log] = await openLogs();
      await made(log, ...range(5).map((each) => created(each, { queues: [entry('a', each), entry('b', 6 - each)] })));
      const limits = [
        { queue: 'a', limit: 2 },
        { queue: 'b', limit: 1 },
      ];
      const find = async (order: 'oldest' | 'newest') =>
        (await log.findQueued(limits, 4.5, order)).map((work) => work.queue + work.transactionId.slice(-1)).sort();
      expect(await find('oldest')).toEqual(['a1', 'a2', 'b5']);
      expect(await find('newest')).toEqual(['a3', 'a4', 'b2']);
    });
  });

  describe('scans', () => {
    const oneOfEachStatus = () => STATUSES.map((status, index) => created(index + 1, { status, dueMs: 100 - index }));

    test('find the unfinished that are due, of the given kinds, from either end', async () => {
      const [log] = await openLogs();
      await made(log, ...oneOfEachStatus(), created(7, { dueMs: FAR_FUTURE_MS }), created(8, {}, { kind: 'saga' }));
      expect((await log.findDue(['tcc'], 10, 'oldest')).ids).toEqual([4, 3, 2, 1].map(idOf));
      expect((await log.findDue(['tcc'], 2, 'oldest')).ids).toEqual([4, 3].map(idOf));
      expect((await log.findDue(['tcc', 'saga'], 2, 'newest')).ids).toEqual([8, 1].map(idOf));
      expect((await log.findUnfinished(range(9).map(idOf))).sort()).toEqual([1, 2, 3, 4, 7, 8].map(idOf));
    });

    test('list in pages, by status and by the stuck flag', async () => {
      const [log] = await openLogs();
      await made(log, ...oneOfEachStatus(), created(7, { stuck: true }, { key: 'k', createdMs: 0 }));
      await made(log, updated(3, 2, { status: 'confirming', stuck: true }));
      const list = async (filter: Partial<ListFilter>) =>
        (await log.list({ limit: 10, ...filter })).map(({ transactionId }) => parseInt(transactionId, 16));
      expect(await list({ limit: 3 })).toEqual([7, 6, 5]);
      expect(await list({ limit: 3, before: idOf(5) })).toEqual([4, 3, 2]);
      expect(await list({ status: 'trying' })).toEqual([7, 1]);
      expect(await list({ status: 'trying', before: idOf(7) })).toEqual([1]);
      expect(await list({ status: 'confirmed' })).toEqual([5]);
      expect(await list({ stuckOnly: true })).toEqual([7, 3]);
      expect(await list({ stuckOnly: true, status: 'confirming' })).toEqual([3]);
      expect(await log.list({ limit: 2 })).toStrictEqual([
        { transactionId: idOf(7), kind: 'tcc', service: 'bank', key: 'k', status: 'trying', stuck: true, createdMs: 0 },
        { transactionId: idOf(6), kind: 'tcc', service: 'bank', status: 'cancelled', stuck: false, createdMs: 500 },
      ]);
    });

    test('purge only what finished before the time, and free its keys and queues', async () => {
      const [log] = await openLogs();
      await made(log, ...oneOfEachStatus(), created(7, { status: 'confirmed', dueMs: 200 }));
      await made(log, created(8, { status: 'cancelled', dueMs: 199, queues: [entry('q')] }, { key: 'k' }));
      expect([await log.purge(200, 2), await log.purge(200, 2), await log.purge(200, 2)]).toEqual([2, 1, 0]);
      expect((await log.read(range(8).map(idOf))).map(({ id }) => id).sort()).toEqual([1, 2, 3, 4, 7].map(idOf));
      expect(await queued(log, 'q')).toEqual([]);
      expect(await made(log, created(9, {}, { key: 'k' }))).toEqual([9]);
    });
  });

  describe('two logs racing', () => {
    test('make each version once, with the queues of the winner', async () => {
      const logs = await openLogs();
      const all = range(8);
      await made(logs[0], ...all.map((each) => created(each)));
      for (const version of range(40, 2)) {
        const race = async (log: Log, side: number) => {
          const fields = { state: `${side}`, ...(version % 2 === 0 && { queues: [entry(`q${side}`)] }) };
          const writes = all.map((each) => updated(each, version, fields));
          return insist(log, writes, async ({ id }) => (await log.read([id]))[0]?.version !== version);
        };
        const won = (await Promise.all(logs.map(race))).flat();
        expect(won.map(({ id }) => id).sort()).toEqual(all.map(idOf));
        expect(await logs[1].read(all.map(idOf))).toEqual(
          expect.arrayContaining(won.map(({ id, state }) => ({ id, version, state }))),
        );
        if (version % 2 === 1) continue;
        const expected = won.map(({ id, state }) => `q${state}:${parseInt(id, 16)}`);
        expect(await queued(logs[0], 'q0', 'q1')).toEqual(expected.sort());
      }
    });

    test('give a key to one, whether it is free or taken over', async () => {
      const logs = await openLogs();
      const keys = range(3).map((each) => ({ service: 'bank', key: `k${each}` }));
      for (const round of range(20)) {
        const holders = await logs[0].findKeys(keys);
        const race = (log: Log, side: number) => {
          const writes = keys.map((key, index) =>
            created(round * 100 + side * 10 + index, {}, { ...key, takesKeyFrom: holders[index] }),
          );
          return insist(
            log,
            writes,
            async ({ origin }) => (await holderOf(log, origin!.key!)) === origin!.takesKeyFrom,
          );
        };
        const won = (await Promise.all(logs.map(race))).flat();
        expect(won.map(({ id }) => id).sort()).toEqual((await logs[1].findKeys(keys)).sort());
      }
      expect(await logs[0].list({ limit: 1_000 })).toHaveLength(20 * keys.length);
    });

    test('each read what the other has just written', async () => {
      const [first, second] = await openLogs();
      await made(first, created(1));
      for (const version of range(150, 2)) {
        const [reader, writer] = version % 2 === 0 ? [second, first] : [first, second];
        expect(await made(writer, updated(1, version))).toEqual([1]);
        expect(await reader.read([idOf(1)])).toMatchObject([{ version }]);
      }
    });
  });
}
