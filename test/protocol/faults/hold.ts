import { FEATURES } from '../../../packages/model/rpc/index.js';
import { asking, type Fault } from './fault.js';
import { altering } from './stream.js';

export const HOLD_FAULTS: Fault[] = [
  {
    name: 'a library that claims to take values, and lists no such feature',
    among: ['hold'],
    fails: ['hold/takes-value'],
    transport: altering((frame) => ({ ...frame, hello: frame.hello && { ...frame.hello, features: [] } })),
  },
  {
    name: "a confirm that is not given its Work's value",
    among: ['hold'],
    fails: ['hold/value', 'hold/value-unread', 'hold/confirm'],
    transport: altering(
      (frame) => frame,
      (frame) => ({ ...frame, work: frame.work.map((work) => ({ ...work, value: undefined })) }),
    ),
  },
  {
    name: "the transaction's id as the branch's",
    among: ['hold/branch-id'],
    fails: ['hold/branch-id'],
    plant(tercet) {
      const branchOf = () => Reflect.get(Object.getPrototypeOf(tercet), 'branch', tercet) as typeof tercet.branch;
      Object.defineProperty(tercet, 'branch', { get: () => ({ id: branchOf().transactionId }) });
    },
  },
  {
    name: 'a cancel that drops its reason',
    among: ['hold/cancel'],
    fails: ['hold/cancel'],
    plant: asking('decide', (request, ask) =>
      ask({ ...request, reason: { ...request.reason!, message: 'cancelled' } }),
    ),
  },
  {
    name: 'no look at the features in the Welcome',
    among: ['hold/older-coordinator'],
    fails: ['hold/older-coordinator'],
    transport: altering(
      (frame) => frame,
      (frame) => ({ ...frame, welcome: frame.welcome && { ...frame.welcome, features: FEATURES } }),
    ),
  },
];
