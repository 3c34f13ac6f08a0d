// A report that is answered before it is written can be lost, and a longer delivery of the same request can then log
// its own. The caller would have one delivery's answer and the other's branches. These two rules prevent that.
import type { Report, Transaction } from './model.js';

/** Whether the report's own delivery was the first to register each of its tries. Only then may it be answered early. */
export function isSoleDelivery(transaction: Transaction, report: Report): boolean {
  const registrars = registrarsOf(transaction, report);
  return report.delivery !== undefined && registrars.size === 1 && registrars.has(report.delivery);
}

/** Whether the report has the tries of another delivery, which may have been answered early, and more besides. */
export function mayOutrunAnother(transaction: Transaction, report: Report): boolean {
  const registrars = [...registrarsOf(transaction, report)];
  const sharesTries = registrars.some((delivery) => delivery !== undefined && delivery !== report.delivery);
  return sharesTries && (registrars.length > 1 || report.calls.length > 0);
}

function registrarsOf({ branches }: Transaction, report: Report): Set<string | undefined> {
  const tries = new Set(report.tries);
  return new Set(branches.filter(({ position }) => tries.has(position)).map(({ delivery }) => delivery));
}
