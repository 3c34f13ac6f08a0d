// What the first releases could not do. A peer drops a field that it does not know, so each side lists its features
// when a stream opens, and nothing that needs one is sent to a peer that lacks it.
import { TercetError } from '../../kit/errors.js';
import type { Request } from './requests.js';
import type { ParticipantFrame } from './stream.js';

interface FeatureUse {
  /** What a user wrote to need it. It begins a sentence. */
  readonly option: string;
  /** Left out if no request needs it. */
  readonly isNeededBy?: (request: Request) => boolean;
}

/** The names travel, so they never change. docs/protocol.md lists them. */
const USES = {
  probes: { option: 'Leaving a silent stream' },
  signalFrom: {
    option: "A signal step's from",
    isNeededBy: (request) => request.op === 'startSaga' && request.steps.some(({ signalFrom }) => signalFrom),
  },
  decisionValue: {
    option: "A confirm's value",
    isNeededBy: (request) => request.op === 'decide' && request.value !== undefined,
  },
  extend: { option: 'tercet.extend()', isNeededBy: (request) => request.op === 'extend' },
  cancelReason: {
    option: "A cancel's reason",
    isNeededBy: (request) => request.op === 'decide' && request.reason?.by !== undefined,
  },
  onSettled: {
    option: 'The option onSettled',
    isNeededBy: (request) => 'onSettled' in request && request.onSettled !== undefined,
  },
  refusals: { option: 'The option errors' },
  provisional: { option: 'An answer that comes before its write' },
  workflows: {
    option: 'A workflow',
    isNeededBy: (request) =>
      request.op === 'history' || (request.op === 'startSaga' && request.steps[0]?.role === 'function'),
  },
  committedStarts: {
    option: 'A start with tx',
    isNeededBy: (request) => request.op === 'startSaga' && (request.waitedMs ?? request.refusal) !== undefined,
  },
  schedules: { option: 'A schedule', isNeededBy: (request) => request.op === 'schedule' },
  recall: { option: 'Recalling work that waits for a limit', isNeededBy: (request) => request.op === 'recall' },
  fences: { option: "An operator's hold on a branch" },
  letters: {
    option: 'Reporting dead letters',
    isNeededBy: (request) => request.op === 'messaging' && request.call.op === 'reportLetters',
  },
} satisfies Record<string, FeatureUse>;

export type Feature = keyof typeof USES;

/** All that this release has. */
export const FEATURES = Object.keys(USES) as readonly Feature[];

/** A hello or a welcome. It may name features of a later release. */
export interface FeatureList {
  readonly features?: readonly string[];
}

export function hasFeature({ features }: FeatureList, feature: Feature): boolean {
  return features?.includes(feature) ?? false;
}

/** The frame as a participant that lacks the feature would send it. */
export function withoutFeature(frame: ParticipantFrame, feature: Feature): ParticipantFrame {
  const { hello } = frame;
  return hello
    ? { ...frame, hello: { ...hello, features: hello.features?.filter((name) => name !== feature) } }
    : frame;
}

export function needsFeature(request: Request, feature: Feature): boolean {
  const { isNeededBy }: FeatureUse = USES[feature];
  return isNeededBy?.(request) ?? false;
}

export function coordinatorTooOld(coordinator: string, feature: Feature): TercetError {
  const message = `${USES[feature].option} needs a newer coordinator than the one at ${coordinator}, which lacks the feature ${feature}. Upgrade every coordinator first, or do without it.`;
  return new TercetError('INVALID_ARGUMENT', message);
}
