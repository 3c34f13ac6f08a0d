import type { ActionOn, Services, ServiceView, WaitingWork } from '../../admin-api/contract.js';
import { neutralise, table } from '../terminal.js';
import { adminClient } from './client.js';
import type { ActionFlags, AdminFlags } from './flags.js';
import { countText, NONE, pauseText, print, printResult, timeText } from './output.js';

export async function list(flags: AdminFlags): Promise<void> {
  const call = await adminClient(flags);
  const services = await call('listServices', {});
  print(flags, services, () => servicesText(services));
}

export async function change(
  route: Exclude<ActionOn<'service'>, ActionOn<'schedule'>>,
  service: string,
  flags: ActionFlags,
): Promise<void> {
  const call = await adminClient(flags);
  printResult(flags, await call(route, { service, reason: flags.reason }));
}

function servicesText({ services, waiting, truncated }: Services): string {
  const parts = [
    services.length > 0
      ? table([
          ['SERVICE', 'INSTANCES', 'PHASE TWO', 'FAILING', 'WAITING', 'HELD', 'ACTIONS'],
          ...services.map(serviceRow),
        ])
      : 'No services.',
    services.flatMap(pauseNote).join('\n'),
    waiting.length > 0 ? waitingText(waiting) : '',
    truncated ? 'There are more than can be listed.' : '',
  ];
  return parts.filter((part) => part !== '').join('\n\n');
}

function serviceRow({ service, instances, paused, work }: ServiceView): string[] {
  const actions = [...new Set(instances.flatMap((instance) => instance.actions))].sort();
  const counts = [work?.failing, work?.waiting, work?.held].map((count) => (count ? countText(count) : '0'));
  return [service, String(instances.length), paused ? 'paused' : 'on', ...counts, actions.join(', ') || NONE];
}

function pauseNote({ service, paused, heldBack }: ServiceView): string[] {
  if (!paused) return [];
  const note = neutralise(pauseText(service, paused));
  return heldBack ? [note, `Its work that is held back: ${countText(heldBack)}.`] : [note];
}

function waitingText(waiting: readonly WaitingWork[]): string {
  const rows = waiting.map(({ service, action, database, transactions, sinceMs, oldestTransactionId }) => [
    service,
    action,
    database,
    countText(transactions),
    timeText(sinceMs),
    oldestTransactionId,
  ]);
  const heading = ['SERVICE', 'ACTION', 'DATABASE', 'TRANSACTIONS', 'SINCE', 'OLDEST'];
  return `Work that no connected instance can take:\n${table([heading, ...rows])}`;
}
