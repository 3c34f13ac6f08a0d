import type { Supervisor } from '../../packages/coordinator/supervisor.js';
import { TercetError } from '../../packages/kit/errors.js';
import { type CoordinatorFrame, type ParticipantFrame, withoutFeature } from '../../packages/model/rpc/index.js';
import type { Receiver, Transport } from '../../packages/model/rpc/transport.js';
import type { Process } from './scheduler.js';
import type { World } from './world.js';

/** How long each end takes to notice a stream that has gone silent. */
const KEEPALIVE_MS = [1_000, 5_000] as const;

const OLD_STREAM_CHANCE = 0.2;

/** An address, and the coordinator that is listening there, if any. */
export interface Address {
  readonly name: string;
  listener?: { readonly process: Process; readonly engine: Supervisor };
}

interface End {
  readonly process: Process;
  closed(cause?: TercetError): void;
  open: boolean;
  lastArrivalMs: number;
}

/** An ordered stream. Once broken it loses every frame, those on their way too. */
class Wire {
  readonly #world: World;
  readonly #ends: readonly [End, End];
  #broken = false;

  constructor(world: World, ends: readonly [End, End]) {
    this.#world = world;
    this.#ends = ends;
    // A killed process resets its connections. A lost machine does not.
    for (const { process } of ends) process.onDeath.push(() => this.#breakOnDeath());
  }

  carry(from: End, to: End, arrive: () => void): void {
    const world = this.#world;
    const { name, alive, nowMs } = from.process;
    if (!alive || !from.open || this.#broken) return;
    if (world.strikes('stream cut', name)) world.scheduler.after(world.latencyMs(), () => this.#break(false));
    else if (world.strikes('stream stalled', name)) this.#break(true);
    const delayMs = world.strikes('stream delayed', name) ? world.delayMs() : world.latencyMs();
    to.lastArrivalMs = Math.max(to.lastArrivalMs, nowMs + delayMs);
    world.scheduler.at(to.lastArrivalMs, () => this.#broken || (to.open && arrive()), to.process);
  }

  close(from: End, to: End, cause?: TercetError): void {
    this.carry(from, to, () => shut(to, cause));
    from.open = false;
  }

  #breakOnDeath(): void {
    const { scheduler, chance } = this.#world;
    scheduler.after(chance.between(0.5, 2), () => this.#break(chance.happens(0.2)));
  }

  #break(silently: boolean): void {
    if (this.#broken) return;
    this.#broken = true;
    const { scheduler, chance } = this.#world;
    for (const end of this.#ends) {
      const noticedInMs = silently ? chance.between(...KEEPALIVE_MS) : chance.scale(0.1, 20);
      scheduler.at(scheduler.nowMs + noticedInMs, () => shut(end, unreachable()), end.process);
    }
  }
}

export function transportTo(world: World, client: Process, address: Address): Transport {
  return {
    label: address.name,
    connect(receiver) {
      const { listener } = address;
      if (listener?.process.alive && client.alive) return connect(world, client, receiver, listener);
      const cancel = client.after(1, () => receiver.closed(unreachable()));
      return { send() {}, close: cancel };
    },
  };
}

function connect(
  world: World,
  client: Process,
  receiver: Receiver<CoordinatorFrame>,
  { process: server, engine }: NonNullable<Address['listener']>,
): ReturnType<Transport['connect']> {
  const near: End = { process: client, closed: (cause) => receiver.closed(cause), open: true, lastArrivalMs: 0 };
  const far: End = { process: server, closed: () => stream.closed(), open: true, lastArrivalMs: 0 };
  const wire = new Wire(world, [near, far]);
  const stream = engine.accept({
    send(frame) {
      const what = frame.work.length > 0 ? 'work' : 'an answer';
      world.reach(`before sending ${what}`, server);
      if (!server.alive) return;
      world.trace?.(server.name, `to ${client.name}: ${describe(frame)}`);
      for (const answer of frame.answers) {
        if ('error' in answer && answer.error.code === 'INTERNAL' && !answer.error.message.includes('simulated'))
          world.violate('no failure without a cause', answer.error.message);
      }
      wire.carry(far, near, () => receiver.frame(frame));
      world.reach(`after sending ${what}`, server);
    },
    end: (cause) => wire.close(far, near, cause),
  });
  // If either end is of an older release, every answer waits for the log.
  const isOld = world.chance.happens(OLD_STREAM_CHANCE);
  if (isOld) world.saw('stream of an older release');
  return {
    send(given) {
      const frame = isOld ? withoutFeature(given, 'provisional') : given;
      for (const { request } of frame.requests) {
        if (!('op' in request)) continue;
        if ('begunMs' in request) world.saw('begin sent again after its answer');
        else if (request.op === 'begin')
          world.beginCopies.set(request.transactionId, (world.beginCopies.get(request.transactionId) ?? 0) + 1);
        if ('answered' in request) world.saw('report sent again after its answer');
      }
      const what = frame.outcomes.length > 0 ? 'an outcome' : 'a request';
      world.reach(`before sending ${what}`, client);
      if (!client.alive) return;
      world.trace?.(client.name, `to ${server.name}: ${describe(frame)}`);
      wire.carry(near, far, () => stream.frame(frame));
      world.reach(`after sending ${what}`, client);
    },
    close: () => wire.close(near, far),
  };
}

function shut(end: End, cause: TercetError | undefined): void {
  if (!end.open) return;
  end.open = false;
  end.closed(cause);
}

function unreachable(): TercetError {
  return new TercetError('UNAVAILABLE', 'simulated: the connection was refused or lost.');
}

const UNTRACED_FIELDS = new Set(['payload', 'result', 'digest', 'database', 'service', 'actions', 'stuck', 'reason']);

function describe(frame: ParticipantFrame | CoordinatorFrame): string {
  return JSON.stringify(frame, (name, value: unknown) => {
    if (UNTRACED_FIELDS.has(name) || (Array.isArray(value) && value.length === 0)) return undefined;
    return value instanceof TercetError ? value.code : value;
  })
    .replaceAll('"', '')
    .slice(1, -1);
}
