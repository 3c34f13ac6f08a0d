import type { Store } from '../../coordinator/store/index.js';
import { NOT_PERMITTED } from '../../coordinator/store/driver.js';
import { messageOf } from '../../kit/errors.js';
import { systemEnvironment } from '../../kit/system.js';
import { newIdentity } from '../../model/ids.js';
import type { DoctorCheck } from './checks.js';

/** `who` begins a sentence. */
export function writesCheck(fault: string | undefined, who: string): DoctorCheck {
  return fault === undefined
    ? { name: 'writes', status: 'ok', message: `${who} can write to the log.` }
    : { name: 'writes', status: 'problem', message: `${who} cannot write to the log. ${fault}` };
}

/** Writes a row that nothing reads, and removes it. */
export async function tryWriting({ operator: { services } }: Store): Promise<DoctorCheck> {
  const id = newIdentity(systemEnvironment().random);
  const fault = await services
    .beat(id, undefined, 0)
    .then(() => services.withdraw(id))
    .then(() => undefined, messageOf);
  if (!fault?.endsWith(NOT_PERMITTED.remedy)) return writesCheck(fault, 'This command');
  return {
    name: 'writes',
    status: 'ok',
    message: 'Not tried, since this account may not write. --admin asks a coordinator.',
  };
}
