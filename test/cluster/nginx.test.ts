import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { newStore } from '../grpc-support/clients.js';
import { MANY_PROCESSES, serve } from '../operations/commands.js';
import { openKnex } from '../support/databases.js';
import { LOOPBACK } from '../support/ports.js';
import { startNginx } from '../support/servers/nginx.js';
import { describeNeeding } from '../support/suites.js';
import { World } from '../support/world.js';

describeNeeding(['nginx'], 'through nginx, as deploy/ configures it,', () => {
  test('a stream carries large values, and its service leaves a frozen coordinator', MANY_PROCESSES, async () => {
    const env = { TERCET_STORE: newStore() };
    const [first, second] = [await serve([], env), await serve([], env)];
    const proxy = await startNginx((address) =>
      readFileSync(new URL('../../deploy/nginx/tercet.conf', import.meta.url), 'utf8')
        .replace('10.0.0.5:7091', first.address)
        .replace('10.0.0.6:7091', second.address)
        .replace('listen 7091', `listen ${address}`),
    );
    onTestFinished(() => proxy.process.kill());
    const world = await World.create();
    const db = world.open(newStore());
    const tercet = await world.service('shop', { coordinator: `${LOOPBACK}:${proxy.port}`, db });
    const confirmed: number[] = [];
    const note = tercet.action('note', {
      try(_, _text: string) {},
      confirm: (_, text) => void confirmed.push(text.length),
      cancel() {},
    });
    const send = () => tercet.transaction(() => note('x'.repeat(600_000)), { wait: 'settled' });
    await Promise.all([send(), send(), send()]);

    // Only the one that has its stream may be frozen, and not while it holds the log's lock.
    const streams = async ({ admin }: typeof first) =>
      (await (await fetch(`http://${admin}/metrics`)).text()).includes('tercet_streams{service="shop"} 1');
    const busy = (await streams(first)) ? first : second;
    const log = openKnex(env.TERCET_STORE);
    await log.raw('BEGIN IMMEDIATE');
    process.kill(busy.pid, 'SIGSTOP');
    await log.raw('COMMIT');
    await log.destroy();
    await Promise.all([send(), send()]);
    expect(confirmed).toEqual(Array(5).fill(600_000));
  });
});
