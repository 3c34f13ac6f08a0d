import { hasCode, TercetError } from '../../../packages/kit/errors.js';
import { internalsOf } from '../../../packages/service/internals.js';
import { asking, type Fault, LONG_CHANCE_MS, TRYING } from './fault.js';
import { altering } from './stream.js';

export const INITIATOR_FAULTS: Fault[] = [
  {
    name: 'a cancel that is presumed to have held',
    among: ['transaction/cancel', 'transaction/error-after-commit'],
    fails: ['transaction/error-after-commit'],
    plant: asking('decide', (request, ask) => ask(request).catch(() => TRYING)),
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
    plant: asking('begin', (request, ask) => ask({ ...request, key: undefined })),
  },
  {
    name: 'an attempt that does not wait for its cancels',
    among: ['attempt'],
    fails: ['attempt/abandoned'],
    chanceMs: LONG_CHANCE_MS,
    plant: asking('endAttempt', async (request, ask) => ({ ...(await ask(request)), settled: true })),
  },
  {
    name: 'a request that is given up when its first copy gets no answer',
    among: [
      'stream/lost-answers',
      'stream/unavailable',
      'transaction/commit',
      'transaction/lost-replies',
      'transaction/outcome-unknown',
    ],
    fails: ['stream/lost-answers', 'stream/unavailable', 'transaction/lost-replies', 'transaction/outcome-unknown'],
    plant(tercet) {
      const { link } = internalsOf(tercet).service;
      const ask = link.request.bind(link);
      link.request = (request) =>
        new Promise((resolve, reject) => {
          let copies = 0;
          const sent = () => ++copies > 1 && reject(new TercetError('TRANSACTION_CANCELLED', 'It got no answer.'));
          ask(request, { sent }).then(resolve, reject);
        });
    },
  },
  {
    name: 'a Commit that lists only tries',
    among: ['transaction/commit', 'transaction/cancel', 'attempt/kept'],
    fails: ['transaction/commit', 'attempt/kept'],
    plant: asking('commit', (commit, ask) => ask({ ...commit, used: { ...commit.used, calls: [], attempts: [] } })),
  },
  {
    name: "an error of its own in place of the application's",
    among: ['transaction/cancel', 'transaction/caught-failure'],
    fails: ['transaction/cancel'],
    plant(tercet) {
      const transaction = tercet.transaction.bind(tercet);
      tercet.transaction = (body, options) =>
        transaction(body, options).catch(() => Promise.reject(new TercetError('TRANSACTION_CANCELLED', 'It failed.')));
    },
  },
  {
    name: 'a second Begin with a later deadline',
    among: ['provisional'],
    fails: ['provisional/lost-begin'],
    plant: asking('begin', (begin, ask) =>
      ask(begin.deadlineMs ? { ...begin, deadlineMs: begin.deadlineMs + 1 } : begin),
    ),
  },
  {
    name: 'a Report that is sent again as if it had no answer',
    among: ['provisional'],
    fails: ['provisional/lost-report'],
    transport: altering((frame) => ({
      ...frame,
      requests: frame.requests.map((each) => ({ ...each, request: { ...each.request, answered: undefined } })),
    })),
  },
  {
    name: 'a timeout in seconds',
    among: ['transaction/commit', 'transaction/deadline'],
    fails: ['transaction/deadline'],
    plant: asking('begin', (begin, ask) => ask({ ...begin, timeoutMs: Math.ceil(begin.timeoutMs / 1_000) })),
  },
];
