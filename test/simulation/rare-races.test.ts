// Races that the quick slice is too short to be sure of meeting.
import { expect, onTestFinished, test } from 'vitest';
import { Engine } from '../../packages/coordinator/engine.js';
import { newTransactionId } from '../../packages/core/ids.js';
import { systemEnvironment } from '../../packages/core/system.js';
import { MemoryLog } from '../support/memory-log.js';

test('a confirm that comes just before the commit of a prepare, in one batch, confirms', async () => {
  const environment = systemEnvironment();
  const engine = new Engine(new MemoryLog(environment.clock), {}, environment);
  await engine.start();
  onTestFinished(() => engine.stop());
  const transactionId = newTransactionId(environment);
  const own = { service: 'shop', waitMs: 0 };
  await engine.handle({ op: 'begin', transactionId, service: 'shop', timeoutMs: 60_000 });

  const confirmed = engine.handle({ op: 'decide', ref: transactionId, decision: 'confirm', ...own });
  // Lets the confirm join the batch, which is written only in the next turn of the event loop.
  await new Promise((resolve) => process.nextTick(resolve));
  const used = { tries: [], calls: [], attempts: [] };
  await engine.handle({ op: 'commit', transactionId, used, holdMs: 60_000, reportWaitMs: 0, ...own });

  expect((await confirmed).status).toBe('confirmed');
});
