import { asking, type Fault } from './fault.js';
import { altering } from './stream.js';

export const REFUSAL_FAULTS: Fault[] = [
  {
    name: 'an Explain without its refusal',
    among: ['refusal'],
    fails: ['refusal/explain'],
    plant: asking('explain', (request, ask) => ask({ ...request, reason: { ...request.reason, payload: undefined } })),
  },
  {
    name: 'a failed call that does not ask why',
    among: ['refusal'],
    fails: ['refusal/call'],
    plant: asking('status', (request, ask) => ask({ ...request, failedAt: undefined })),
  },
  {
    name: 'a cancel that is decided without its refusal',
    among: ['refusal/repeat'],
    fails: ['refusal/repeat'],
    plant: asking('decide', (request, ask) => ask({ ...request, reason: { ...request.reason!, name: undefined } })),
  },
  {
    name: "a worker that reads neither its Work's reason nor its version",
    among: ['refusal', 'version'],
    fails: ['refusal/cancel-reason', 'version/upgrade'],
    transport: altering(
      (frame) => frame,
      (frame) => ({
        ...frame,
        work: frame.work.map((work) => ({ ...work, reason: undefined, action: work.action.replace('@2', '') })),
      }),
    ),
  },
];
