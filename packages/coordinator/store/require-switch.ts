import { TercetError } from '../../kit/errors.js';
import type { Log } from './port.js';

/**
 * Refuses a feature that a coordinator of the first release would ignore, for as long as one can still act on the log.
 * Once the log is switched, this makes no query.
 */
export async function requireSwitch(log: Pick<Log, 'switched' | 'checkSwitched'>, feature: string): Promise<void> {
  if (log.switched || (await log.checkSwitched())) return;
  throw new TercetError(
    'INVALID_ARGUMENT',
    `${feature} cannot be used yet, because an older coordinator may share this log and would ignore it. ` +
      'Upgrade every coordinator, and then run `npx tercet migrate --switch --store URL` once, with the URL of the ' +
      "coordinators' store. After that they cannot be rolled back.",
  );
}
