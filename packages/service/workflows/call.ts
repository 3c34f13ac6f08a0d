// One call of a flow, from when the function makes it until it ends, and whether it is the one that was recorded.
import { quote } from '../../kit/checks.js';
import type { Call } from '../../model/rpc/index.js';
import type { PlannedStep } from '../../model/transaction/plan.js';
import { HOLD_HANDLER } from '../../model/transaction/workflow.js';
import { versionIn, withoutVersion } from '../../model/versioned-names.js';
import type { Service } from '../service.js';

export interface Asked {
  readonly step: PlannedStep;
  /** Encoded when the call was made, and not yet encrypted. Empty for `undefined`. */
  readonly input: Uint8Array;
  readonly anyInput?: boolean;
  /** The other names under which a step of this service may have been recorded. */
  readonly handlerNames?: readonly string[];
  /** What makes a record's value, or the `fn` of a transaction. */
  readonly body?: () => unknown;
}

/** Says what differs, or gives undefined. Options and times are not compared: the recorded ones stand. */
export function differenceBetween<Tx>(service: Service<Tx>, asked: Asked, recorded: Call): string | undefined {
  const [now, then] = [describe(asked.step), describe(recorded.step)];
  const wasRenamed =
    asked.step.service === recorded.step.service &&
    asked.step.role === recorded.step.role &&
    asked.handlerNames?.includes(recorded.step.handler);
  if (now !== then && !wasRenamed) return `its history has ${then}, but the code asks for ${now}`;
  if (
    asked.anyInput ||
    versionIn(asked.step.handler) !== versionIn(recorded.step.handler) ||
    isSame(service, asked.input, recorded.input)
  )
    return undefined;
  return `its history has ${then}, but the code asks for ${now} with another input. Make a time or a random value with flow.record(), and free the runs that are under way with anyInput: true`;
}

export function describe({ name, service, handler, role, signal }: PlannedStep): string {
  if (signal) return `the signal ${quote(name)}`;
  if (role === 'sleep') return 'a sleep';
  if (role === 'record') return `the record ${quote(name)}`;
  if (handler === HOLD_HANDLER) return `the transaction ${JSON.stringify(name)}`;
  return `the ${role === 'undo' ? 'compensating ' : ''}step ${JSON.stringify(withoutVersion(handler))} of ${service}`;
}

/** Equal values can differ in their bytes, as when an object's keys are in another order. */
function isSame<Tx>({ codec, payloads }: Service<Tx>, clear: Uint8Array, stored: Uint8Array): boolean {
  if (clear.length === 0 || stored.length === 0) return clear.length === stored.length;
  const opened = payloads.open(stored);
  const digestOf = (bytes: Uint8Array): string => codec.digest(codec.decode(bytes), "a step's input");
  return Buffer.compare(clear, opened) === 0 || digestOf(clear) === digestOf(opened);
}
