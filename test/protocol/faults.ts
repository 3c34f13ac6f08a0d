// Mistakes that the author of a library could make, each planted in the reference service.
import type { Tercet } from 'tercet';
import { hasCode, TercetError } from '../../packages/core/errors.js';
import { HEADER_NAME, readHeader } from '../../packages/core/header.js';
import type { ParticipantFrame, Request } from '../../packages/core/messages.js';
import { PLAIN_RECORD } from '../../packages/runtime/barrier/barrier.js';
import { internalsOf } from '../../packages/runtime/internals.js';

export interface Fault {
  readonly name: string;
  /** The checks and groups to run. */
  readonly among: string[];
  /** Exactly those of them that must fail. */
  readonly fails: string[];
  readonly plant?: (tercet: Tercet) => void;
  readonly alterFrame?: (frame: ParticipantFrame) => ParticipantFrame;
}

const TRYING = { status: 'trying', stuck: false, remainingMs: 60_000 };
const RUN = { kind: 'run', record: PLAIN_RECORD, running: 0 } as const;

const barrierOf = (tercet: Tercet) => internalsOf(tercet).storage!.barrier;

/** Changes how the runtime makes one kind of request. */
function asking(op: Request['op'], instead: (request: Request, ask: (request: Request) => Promise<object>) => unknown) {
  return (tercet: Tercet): void => {
    const { link } = internalsOf(tercet).service;
    const ask = link.request.bind(link);
    link.request = (request) => (request.op === op ? Promise.resolve(instead(request, ask)) : ask(request)) as never;
  };
}

export const FAULTS: Fault[] = [
  {
    name: 'no barrier',
    among: ['try/redelivery', 'try/failure', 'barrier', 'race'],
    fails: [
      ...['try/redelivery', 'barrier/repeated-confirm', 'barrier/confirm-after-cancel', 'barrier/repeated-cancel'],
      ...['barrier/cancel-after-confirm', 'barrier/confirm-without-try', 'barrier/cancel-before-try'],
      ...['barrier/cancel-after-failed-try', 'barrier/try-after-cancel', 'barrier/redelivery-after-cancel'],
      ...['race/two-tries', 'race/two-confirms', 'race/two-cancels'],
    ],
    plant(tercet) {
      const barrier = barrierOf(tercet);
      barrier.enterTry = () => Promise.resolve({ kind: 'first' });
      barrier.enterConfirms = (_, branches) => Promise.resolve(branches.map(() => RUN));
      barrier.enterCancel = () => Promise.resolve(RUN);
    },
  },
  {
    name: 'no anti-suspension',
    among: ['barrier'],
    fails: ['barrier/try-after-cancel'],
    plant(tercet) {
      const barrier = barrierOf(tercet);
      const enterCancel = barrier.enterCancel.bind(barrier);
      barrier.enterCancel = async (sql, branch, external) =>
        (await barrier.findTry(sql, branch)) ? enterCancel(sql, branch, external) : { kind: 'emptyRollback' };
    },
  },
  {
    name: 'no empty rollback',
    among: ['barrier'],
    fails: ['barrier/cancel-before-try', 'barrier/cancel-after-failed-try', 'barrier/try-after-cancel'],
    plant(tercet) {
      const barrier = barrierOf(tercet);
      const enterCancel = barrier.enterCancel.bind(barrier);
      barrier.enterCancel = (...args) => enterCancel(...args).then((met) => (met.kind === 'emptyRollback' ? RUN : met));
    },
  },
  {
    name: 'no stored result',
    among: ['try', 'nested', 'values/common'],
    fails: ['try/redelivery', 'try/late-redelivery', 'values/common', 'nested/call-in-try'],
    plant: (tercet) => (barrierOf(tercet).recordTry = () => Promise.resolve()),
  },
  {
    name: 'no report',
    among: ['join/report', 'join/empty', 'join/refused-report', 'join/failure'],
    fails: ['join/report', 'join/empty', 'join/refused-report'],
    plant: asking('report', () => TRYING),
  },
  {
    name: 'a try that does not wait for its Register',
    among: ['try'],
    fails: ['try/log-first', 'try/other-arguments', 'try/after-purge'],
    plant: asking('register', (request, ask) => (void ask(request).catch(() => {}), TRYING)),
  },
  {
    name: 'one digest for all arguments',
    among: ['try/redelivery', 'try/other-arguments', 'values/digest'],
    fails: ['try/other-arguments', 'values/digest'],
    plant: (tercet) => (internalsOf(tercet).service.codec.digest = () => 'same'),
  },
  {
    name: 'arguments that are logged as plain JSON',
    among: ['try/redelivery', 'values/common', 'values/javascript'],
    fails: ['values/common', 'values/javascript'],
    plant(tercet) {
      const replacer = (_: string, value: unknown) => (typeof value === 'bigint' ? Number(value) : value);
      internalsOf(tercet).service.payloads.encode = (value) => Buffer.from(`\x01${JSON.stringify(value, replacer)}`);
    },
  },
  {
    name: 'Done whatever happened',
    among: ['barrier/failing-confirm', 'barrier/failing-cancel', 'barrier/repeated-cancel', 'values/bad-payload'],
    fails: ['barrier/failing-confirm', 'barrier/failing-cancel', 'values/bad-payload'],
    alterFrame: (frame) => ({ ...frame, outcomes: frame.outcomes.map(({ workId }) => ({ workId, kind: 'done' })) }),
  },
  {
    name: 'a Hello with no capacity',
    among: ['stream/hello'],
    fails: ['stream/hello'],
    alterFrame: (frame) => ({ ...frame, hello: frame.hello && { ...frame.hello, capacity: 0 } }),
  },
  {
    name: 'a failed call that does not poison',
    among: ['scope', 'nested'],
    fails: ['scope/caught-call', 'nested/caught-call-in-try'],
    plant: (tercet) => (tercet.fetch = (url, init) => tercet.call((headers) => fetch(url, { ...init, headers }))),
  },
  {
    name: 'a careless reader of headers',
    among: ['join'],
    fails: ['join/foreign-log', 'join/bad-headers'],
    plant(tercet) {
      const join = tercet.join.bind(tercet);
      tercet.join = (headers, body) => {
        try {
          const { transactionId, position } = readHeader(headers)!;
          const { logId } = internalsOf(tercet).service.link;
          return join({ [HEADER_NAME]: `v1;log=${logId};tx=${transactionId};at=${position}` }, body);
        } catch {
          return join({}, body);
        }
      };
    },
  },
  {
    name: 'a cancel that is presumed to have held',
    among: ['transaction/cancel', 'transaction/error-after-commit'],
    fails: ['transaction/error-after-commit'],
    plant: asking('decide', (request, ask) => ask(request).catch(() => TRYING)),
  },
  {
    name: 'a Commit that is given up once it has been sent twice',
    among: ['transaction/commit', 'transaction/lost-replies', 'transaction/outcome-unknown'],
    fails: ['transaction/lost-replies', 'transaction/outcome-unknown'],
    plant(tercet) {
      const { link } = internalsOf(tercet).service;
      const ask = link.request.bind(link);
      link.request = (request) =>
        new Promise((resolve, reject) => {
          let copies = 0;
          const onSend = () => ++copies > 1 && reject(new TercetError('TRANSACTION_CANCELLED', 'It got no answer.'));
          ask(request, request.op === 'commit' ? onSend : undefined).then(resolve, reject);
        });
    },
  },
  {
    name: 'a refused Commit that passes for success',
    among: ['transaction/commit', 'transaction/refused-commit', 'transaction/deadline'],
    fails: ['transaction/refused-commit'],
    plant: asking('commit', (request, ask) =>
      ask(request).catch((error: Error) =>
        hasCode(error, 'TRANSACTION_CANCELLED') && error.reason?.kind === 'error' ? TRYING : Promise.reject(error),
      ),
    ),
  },
  {
    name: 'a key that is ignored',
    among: ['key'],
    fails: ['key/repeat', 'key/cancelled'],
    plant: asking('begin', (request, ask) => ask({ ...request, key: undefined } as Request)),
  },
  {
    name: 'an attempt that does not wait for its cancels',
    among: ['attempt'],
    fails: ['attempt/abandoned'],
    plant: asking('endAttempt', async (request, ask) => ({ ...(await ask(request)), settled: true })),
  },
];

/** Shows only where two local transactions can run at once. */
export const READ_BEFORE_INSERT: Fault = {
  name: 'a barrier that reads before it inserts',
  among: ['try/redelivery', 'barrier', 'race'],
  fails: ['race/two-tries', 'race/cancel-during-try'],
  plant(tercet) {
    const barrier = barrierOf(tercet);
    const [enterTry, enterCancel] = [barrier.enterTry.bind(barrier), barrier.enterCancel.bind(barrier)];
    barrier.enterTry = async (sql, branch, external) =>
      (await barrier.findTry(sql, branch)) ?? enterTry(sql, branch, external).then(() => ({ kind: 'first' }));
    barrier.enterCancel = async (sql, branch, external) => {
      const tried = await barrier.findTry(sql, branch);
      const entry = await enterCancel(sql, branch, external);
      return tried ? entry : { kind: 'emptyRollback' };
    };
  },
};
