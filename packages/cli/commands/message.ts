import type { ActionOn, MessageRow, MessageSearch, MessageView, Payload } from '../../admin-api/contract.js';
import { SUBSCRIBER_STATES } from '../../admin-api/wording.js';
import { neutralise, neutraliseLines, table } from '../terminal.js';
import { adminClient } from './client.js';
import type { ActionFlags, AdminFlags, SearchFlags } from './flags.js';
import { NONE, print, printResult, progress, timeText } from './output.js';
import { advance, printSearch } from './paging.js';

export type MessageFilters = Pick<MessageSearch, 'state' | 'queue' | 'service' | 'businessType' | 'businessKey'>;

export interface ResendDeadFlags extends ActionFlags {
  readonly batch: number;
}

export async function list(flags: SearchFlags & MessageFilters): Promise<void> {
  const { state, queue, service, businessType, businessKey } = flags;
  const call = await adminClient(flags);
  await printSearch(flags, {
    name: 'messages',
    fetch: (page) => call('searchMessages', { state, queue, service, businessType, businessKey, ...page }),
    text: listText,
  });
}

export async function show(messageId: string, flags: AdminFlags & { whole?: boolean }): Promise<void> {
  const call = await adminClient(flags);
  const message = await call('getMessage', { messageId, whole: flags.whole });
  print(flags, message, () => detailText(message));
}

export async function change(route: ActionOn<'messageId'>, messageId: string, flags: ActionFlags): Promise<void> {
  const call = await adminClient(flags);
  printResult(flags, await call(route, { messageId, reason: flags.reason }));
}

export async function resendDead(queue: string, flags: ResendDeadFlags): Promise<void> {
  const call = await adminClient(flags);
  let resent = 0;
  let cursor: string | undefined;
  do {
    const batch = await call('resendDeadMessages', { queue, limit: flags.batch, cursor, reason: flags.reason });
    resent += batch.resent;
    cursor = advance(cursor, batch.nextCursor);
    if (cursor !== undefined) progress(`Resent ${resent} so far.`);
  } while (cursor !== undefined);
  print(flags, { resent }, () => neutralise(`Resent ${resent} from ${queue}.`));
}

function listText(messages: MessageRow[]): string {
  if (messages.length === 0) return 'No messages.';
  return table([
    ['ID', 'STATE', 'QUEUE', 'SERVICE', 'SENDS', 'CREATED', 'BUSINESS KEY'],
    ...messages.map(({ messageId, state, queue, service, sendCount, createdMs, businessKey = NONE }) => [
      messageId,
      state,
      queue,
      service,
      String(sendCount),
      timeText(createdMs),
      businessKey,
    ]),
  ]);
}

function detailText(message: MessageView): string {
  const facts = table([
    ['Message', message.messageId],
    ['State', message.state],
    ['Queue', message.queue],
    ['Service', message.service],
    ['Business type', message.businessType ?? NONE],
    ['Business key', message.businessKey ?? NONE],
    ['Data type', message.dataType ?? NONE],
    ['Sends', String(message.sendCount)],
    ['Created', timeText(message.createdMs)],
    ['Updated', timeText(message.updatedMs)],
    ['Next due', message.dueMs === undefined ? NONE : timeText(message.dueMs)],
    ['Last error', message.lastError ?? NONE],
    ...(message.subscribers ?? []).map(({ service, state, error = '' }) => [
      `Subscriber ${service}`,
      `${SUBSCRIBER_STATES[state] ?? state} ${error}`,
    ]),
    ...message.fields.map(({ name, value }) => [`Field ${name}`, value]),
  ]);
  return `${facts}\n\n${bodyText(message.body)}`;
}

function bodyText(body: Payload): string {
  if (body.form !== 'readable') return neutralise(`The body is ${body.form} (${body.bytes} bytes).`);
  // Indented, so that no line of it can pass for one of ours.
  const text = neutraliseLines(body.text).replace(/^/gm, '  ');
  return `${body.truncated ? 'The start of the body' : 'Body'} (${body.bytes} bytes${body.truncated ? '; --whole prints it all' : ''}):\n${text}`;
}
