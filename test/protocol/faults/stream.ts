import { randomBytes } from 'node:crypto';
import { LOG_ID } from '../../../packages/conformance/tap.js';
import type { CoordinatorFrame, ParticipantFrame } from '../../../packages/model/rpc/index.js';
import type { Transport } from '../../../packages/model/rpc/transport.js';
import { SILENCE_MAX_MS } from '../../../packages/protocol/grpc-options.js';
import { grpcTransport } from '../../../packages/protocol/grpc-transport.js';
import type { Fault } from './fault.js';

/** Long enough for a service in this process to connect on a busy machine. */
export const SHORT_TIMEOUT_MS = 3_000;

/** Changes the frames that the service sends, and those that it gets. */
export function altering(
  outgoing: (frame: ParticipantFrame) => ParticipantFrame,
  incoming = (frame: CoordinatorFrame) => frame,
) {
  return (address: string): Transport => ({
    label: address,
    connect(receiver) {
      const channel = grpcTransport(address).connect({
        frame: (frame) => receiver.frame(incoming(frame)),
        closed: (cause) => receiver.closed(cause),
      });
      return { send: (frame) => channel.send(outgoing(frame)), close: () => channel.close() };
    },
  });
}

export const STREAM_FAULTS: Fault[] = [
  {
    name: 'Done whatever happened',
    among: [
      'barrier/failing-confirm',
      'barrier/failing-cancel',
      'barrier/repeated-cancel',
      'values/bad-payload',
      'stream/unknown-action',
    ],
    fails: ['barrier/failing-confirm', 'barrier/failing-cancel', 'values/bad-payload', 'stream/unknown-action'],
    transport: altering((frame) => ({
      ...frame,
      outcomes: frame.outcomes.map(({ workId }) => ({ workId, kind: 'done' })),
    })),
  },
  {
    name: 'a Hello with no capacity',
    among: ['stream/hello', 'stream/reconnect'],
    fails: ['stream/hello'],
    transport: altering((frame) => ({ ...frame, hello: frame.hello && { ...frame.hello, capacity: 0 } })),
  },
  {
    name: 'a new identity for each stream',
    among: ['stream/hello', 'stream/reconnect'],
    fails: ['stream/hello', 'stream/reconnect'],
    transport: altering(({ hello, ...frame }) => ({
      ...frame,
      hello: hello && { ...hello, database: randomBytes(8).toString('hex') },
    })),
  },
  {
    name: 'outcomes on whichever stream is open',
    among: ['stream/reconnect', 'stream/lost-outcome'],
    fails: ['stream/lost-outcome'],
    transport(address) {
      const owed = new Set<number>();
      return altering(
        (frame) => {
          if (frame.outcomes.length === 0) return frame;
          for (const { workId } of frame.outcomes) owed.delete(workId);
          return {
            ...frame,
            outcomes: [...frame.outcomes, ...[...owed].map((workId) => ({ workId, kind: 'done' as const }))],
          };
        },
        (frame) => (frame.work.forEach(({ workId }) => owed.add(workId)), frame),
      )(address);
    },
  },
  {
    name: 'no new stream after a silent one',
    among: ['stream/silence'],
    fails: ['stream/silence'],
    timeoutMs: SILENCE_MAX_MS + SHORT_TIMEOUT_MS,
    transport: (address) => ({
      label: address,
      connect: (receiver) => grpcTransport(address).connect({ frame: (frame) => receiver.frame(frame), closed() {} }),
    }),
  },
  {
    name: "no look at a later Welcome's log",
    among: ['stream/foreign-log'],
    fails: ['stream/foreign-log'],
    timeoutMs: SHORT_TIMEOUT_MS,
    transport: altering(
      (frame) => frame,
      (frame) => ({ ...frame, welcome: frame.welcome && { ...frame.welcome, logId: LOG_ID } }),
    ),
  },
];
