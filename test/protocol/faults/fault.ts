import type { Tercet } from 'tercet';
import type { Request } from '../../../packages/model/rpc/index.js';
import type { Transport } from '../../../packages/model/rpc/transport.js';
import { internalsOf } from '../../../packages/service/internals.js';

/** A mistake that the author of a library could make, planted in the reference service. */
export interface Fault {
  readonly name: string;
  /** The checks and groups to run. */
  readonly among: string[];
  /** Exactly those of them that must fail. */
  readonly fails: string[];
  readonly plant?: (tercet: Tercet) => void;
  readonly transport?: (address: string) => Transport;
  /** For a fault that shows only as a wait that runs out. */
  readonly timeoutMs?: number;
  readonly chanceMs?: number;
}

/** For a fault that shows only if it wins a race, which it must on a busy machine too. Less than a lock's timeout. */
export const LONG_CHANCE_MS = 2_000;

export const TRYING = { status: 'trying', stuck: false, remainingMs: 60_000 };

type Instead<R> = (request: R, ask: (request: Request) => Promise<object>) => unknown;

/** Changes how the runtime makes one kind of request. */
export function asking<Op extends Request['op']>(op: Op, instead: Instead<Extract<Request, { op: Op }>>) {
  return (tercet: Tercet): void => {
    const { link } = internalsOf(tercet).service;
    const send = link.request.bind(link);
    link.request = (request, progress) => {
      const ask = (changed: Request): Promise<object> => send(changed, progress);
      return (request.op === op ? Promise.resolve(instead(request as never, ask)) : ask(request)) as never;
    };
  };
}
