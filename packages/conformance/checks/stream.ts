import { TercetError } from '../../kit/errors.js';
import { hasFeature } from '../../model/rpc/index.js';
import { Caller, expectFailed } from '../caller.js';
import { expectEqual, Mismatch, show } from '../expect.js';
import { ACTION } from '../test-service.js';
import type { Check } from '../trial.js';
import { overlap } from './races.js';

export const STREAM_CHECKS: readonly Check[] = [
  {
    name: 'stream/hello',
    rule: 'The Hello offers the service, database and action that a Register names, or phase two would never come.',
    section: 'the-stream',
    async run(trial) {
      await Caller.afterTry(trial, trial.note());
      const { service, database, action } = trial.lastSent('register');
      const { hello } = await trial.stream();
      expectEqual('the registered action', action, ACTION);
      expectEqual("the Hello's service and database", [hello?.service, hello?.database], [service, database]);
      if (hello?.actions.includes(ACTION) && hello.capacity > 0) return;
      throw new Mismatch(`a Hello with the action ${ACTION} and a capacity above 0`, `it was ${show(hello)}`);
    },
  },
  {
    name: 'stream/unknown-action',
    rule: 'Work for an action that the service lacks is Failed.',
    section: 'phase-two',
    async run(trial) {
      const note = trial.note();
      const caller = await Caller.afterTry(trial, note);
      expectFailed('the cancel', await caller.send('cancel', note, { action: 'unheard-of' }));
      await caller.finish('cancel', note);
      await trial.expectEffects(note, ['try', 'cancel']);
    },
  },
  {
    name: 'stream/reconnect',
    rule: 'When its stream ends the service opens another, with the same database, and takes work on it.',
    section: 'the-stream',
    async run(trial) {
      const note = trial.note();
      const caller = await Caller.afterTry(trial, note);
      trial.tap.cut();
      const { hello } = await trial.stream();
      expectEqual("the new Hello's database", hello?.database, trial.lastSent('register').database);
      await caller.finish('confirm', note);
      await trial.expectEffects(note, ['try', 'confirm']);
    },
  },
  {
    name: 'stream/lost-answers',
    rule: 'A request that was unanswered when the stream ended is sent again.',
    section: 'the-stream',
    async run(trial) {
      trial.tap.loseAnswerTo('register');
      trial.tap.loseAnswerTo('report');
      const note = trial.note();
      await Caller.afterTry(trial, note);
      await trial.expectEffects(note, ['try']);
    },
  },
  {
    name: 'stream/unavailable',
    rule: 'A request that is answered with UNAVAILABLE is sent again.',
    section: 'errors',
    async run(trial) {
      trial.tap.interceptOnce('register', () => Promise.reject(new TercetError('UNAVAILABLE', 'It is busy.')));
      const note = trial.note();
      await Caller.afterTry(trial, note);
      await trial.expectEffects(note, ['try']);
    },
  },
  {
    name: 'stream/lost-outcome',
    rule: 'The outcome of work whose stream has ended is dropped, since its id means other work on the next.',
    section: 'phase-two',
    async run(trial) {
      const note = trial.note();
      const caller = await Caller.afterTry(trial, note);
      const unanswered = (): Promise<unknown> => caller.send('confirm', note).catch(() => undefined);
      const [, stream] = await overlap(trial, [note, 'confirm'], unanswered, () => (trial.tap.cut(), trial.stream()));
      await caller.finish('confirm', note);
      await trial.expectEffects(note, ['try', 'confirm']);
      await trial.waits.giveAChance();
      expectEqual("the old stream's outcomes on the new one", stream.strays, []);
    },
  },
  {
    name: 'stream/silence',
    rule: 'A service whose Hello lists the feature probes leaves a stream that has gone silent, though pings are answered.',
    section: 'silence',
    async run(trial) {
      const stream = await trial.stream();
      if (!hasFeature(stream.hello ?? {}, 'probes')) return;
      stream.muted = true;
      try {
        await trial.waits.until(
          'the service to open another stream',
          () => trial.tap.stream && trial.tap.stream !== stream,
        );
      } finally {
        stream.muted = false;
      }
    },
  },
  {
    name: 'stream/foreign-log',
    rule: 'A stream whose Welcome names another log is dropped.',
    section: 'the-stream',
    async run({ tap, waits }) {
      tap.logId = 'f'.repeat(16);
      tap.cut();
      const isDropped = (): boolean => tap.streams.some(({ logId, open }) => logId === tap.logId && !open);
      await waits.until('the service to connect, and then close the stream', isDropped);
    },
  },
];
