// What the doctor makes of a log, whether it read it itself or asked a coordinator.
import type { OutputOf } from '../../admin-api/contract.js';
import { UNSWITCHED_VERSION } from '../../coordinator/store/index.js';
import { countText, timeText } from '../commands/output.js';

export interface DoctorCheck {
  readonly name: 'log' | 'coordinator' | 'schema' | 'durability' | 'writes' | 'work' | 'participant' | 'reservations';
  readonly status: 'ok' | 'warning' | 'problem';
  readonly message: string;
  /** One line for each thing found. */
  readonly details?: readonly string[];
}

export type Findings = Pick<OutputOf<'diagnose'>, 'schema' | 'durabilityWarnings' | 'waiting'>;

/** `older` are the older coordinators that are known to be running. */
export function schemaCheck({ version, latest }: Findings['schema'], older: readonly string[] = []): DoctorCheck {
  const name = 'schema';
  if (version >= latest) return { name, status: 'ok', message: `Up to date, at version ${version}.` };
  if (version === UNSWITCHED_VERSION) {
    const first = `The log has its first format, at version ${version} of ${latest}`;
    const advice = 'When every coordinator is upgraded and none will be rolled back, run "tercet migrate --switch".';
    return older.length > 0
      ? { name, status: 'ok', message: `${first}, which these older coordinators need. ${advice}`, details: older }
      : { name, status: 'warning', message: `${first}, and its switch is due. ${advice}` };
  }
  const state = version === 0 ? 'There is no log here' : `The log is at version ${version} of ${latest}`;
  return { name, status: 'problem', message: `${state}. Check the store, and run "tercet migrate".` };
}

/** Of the log's database or, given its label, of a participant's. */
export function durabilityCheck(warnings: readonly string[], participant?: string): DoctorCheck {
  const [name, where] = participant ? (['participant', ` in ${participant}`] as const) : (['durability', ''] as const);
  return warnings.length === 0
    ? { name, status: 'ok', message: `No setting was found that can lose a commit${where}.` }
    : { name, status: 'warning', message: `Commits can be lost${where}.`, details: warnings };
}

export function checksOf({ schema, durabilityWarnings, waiting }: Findings, older?: readonly string[]): DoctorCheck[] {
  return [
    schemaCheck(schema, older),
    durabilityCheck(durabilityWarnings),
    waiting.length === 0
      ? { name: 'work', status: 'ok', message: 'No work waits for an absent service.' }
      : {
          name: 'work',
          status: 'problem',
          message: 'No connected instance can take this work. Start one or, after a rename, add formerNames.',
          details: waiting.map(
            ({ service, action, database, transactions, sinceMs, oldestTransactionId }) =>
              `${action} of ${service}${database ? ` on database ${database}` : ''}: ${countText(transactions)} ` +
              `waiting since ${timeText(sinceMs)}, the oldest in ${oldestTransactionId}`,
          ),
        },
  ];
}
