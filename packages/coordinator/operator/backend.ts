import { createRequire } from 'node:module';
import type {
  ActionResult,
  AdminBackend,
  AuditedAction,
  MessageAction,
  ScheduleAction,
  ScheduleTrigger,
} from '../../admin-api/contract.js';
import * as states from '../../model/message/record.js';
import { describeStore } from '../store/store-url.js';
import { fromRecord, transactionNotFound } from '../transactions/records.js';
import { checkIdCursor, type Intent } from './audit.js';
import type { OperatorService } from './operator-service.js';
import type { MessageChange } from './messages.js';
import * as actions from './transaction-actions.js';
import { viewOf } from './transaction-view.js';

/** The latest that a timeline shows. The audit log has the rest. */
const TIMELINE_ACTIONS_MAX = 100;

/** One method for each route of the admin API. Each runs only while the coordinator does, and holds a drain back. */
export function adminBackend(operator: OperatorService): AdminBackend {
  const { audit, pauses, messages, schedules, ledger, stores } = operator;
  const { lifecycle, settings, nowMs } = operator.context;

  const read = <Result>(work: () => Promise<Result>): Promise<Result> =>
    lifecycle.whileRunning(() => ledger.catchUp().then(work));

  const act = <Result extends { message: string }>(intent: Intent, work: () => Promise<Result>): Promise<Result> =>
    lifecycle.whileRunning(() => audit.record(intent, () => work().finally(() => operator.forgetReadings())));

  const changeMessage =
    (action: AuditedAction, change: MessageChange) =>
    ({ messageId, reason }: MessageAction, actor: string): Promise<ActionResult> =>
      act({ actor, action, target: messageId, reason }, () => messages.change(messageId, change));

  const changeSchedule =
    <Input extends ScheduleAction>(
      action: AuditedAction,
      change: (input: Input, actor: string) => Promise<ActionResult>,
    ) =>
    (input: Input, actor: string): Promise<ActionResult> =>
      act({ actor, action, target: `${input.service}/${input.schedule}`, reason: input.reason }, () =>
        change(input, actor),
      );

  return {
    overview: () => read(() => operator.overview()),

    diagnose: () =>
      read(async () => {
        const { version } = createRequire(import.meta.url)('../../../package.json') as { version: string };
        const { store: label, ...log } = await stores.inspect();
        const store = settings.store === undefined ? label : describeStore(settings.store);
        const { nowMs, waiting } = await operator.services();
        return { nowMs, version, logId: lifecycle.logId, store, ...log, waiting };
      }),

    searchTransactions: (search) =>
      read(async () => {
        checkIdCursor(search.cursor);
        return { ...(await stores.searches.search(search)), nowMs: nowMs() };
      }),

    getTransaction: ({ transactionId }) =>
      read(async () => {
        const record = await stores.searches.read(transactionId);
        if (!record) throw transactionNotFound(transactionId);
        const entries = await stores.audit.search({ target: transactionId, limit: TIMELINE_ACTIONS_MAX });
        const paused = await pauses.read();
        return viewOf(fromRecord(record).transaction, {
          nowMs: nowMs(),
          redact: settings.redactArguments,
          isPaused: (service) => paused.has(service),
          audit: entries.reverse(),
        });
      }),

    retryTransaction: (input, actor) =>
      act({ actor, action: 'retryTransaction', target: input.transactionId, reason: input.reason }, async () => {
        const paused = await pauses.read();
        return actions.retry(ledger, input, (service) => paused.has(service));
      }),

    cancelTransaction: (input, actor) =>
      act({ actor, action: 'cancelTransaction', target: input.transactionId, reason: input.reason }, () =>
        actions.cancel(ledger, input, actor),
      ),

    extendHold: (input, actor) =>
      act({ actor, action: 'extendHold', target: input.transactionId, reason: input.reason }, () =>
        actions.extend(ledger, input),
      ),

    resolveBranch: (input, actor) =>
      act({ actor, action: 'resolveBranch', target: input.transactionId, reason: input.reason }, () =>
        actions.resolve(ledger, input, actor),
      ),

    listServices: () => read(() => operator.services()),

    pauseService: ({ service, reason }, actor) =>
      act({ actor, action: 'pauseService', target: service, reason }, async () => {
        const { services, waiting } = await operator.services();
        const isKnown =
          services.some((each) => each.service === service && each.instances.length > 0) ||
          waiting.some((each) => each.service === service);
        const doubt = isKnown
          ? ''
          : ' No service of that name is known to be connected or waited for: check its spelling.';
        const changed = await stores.services.pause(service, { actor, reason, atMs: nowMs() });
        await pauses.read();
        const paused = `${service} is paused. Work that is already out will end, and other coordinators follow at their next scan. Sagas that need it stop, and their timeouts still run.`;
        return { changed, message: (changed ? paused : `${service} is already paused.`) + doubt };
      }),

    resumeService: ({ service, reason }, actor) =>
      act({ actor, action: 'resumeService', target: service, reason }, async () => {
        const changed = await stores.services.resume(service);
        await pauses.read();
        return { changed, message: changed ? `${service} is resumed.` : `${service} is not paused.` };
      }),

    listSchedules: () => read(() => schedules.list()),
    pauseSchedule: changeSchedule('pauseSchedule', (input, actor) => schedules.pause(input, actor)),
    resumeSchedule: changeSchedule('resumeSchedule', (input) => schedules.resume(input)),
    triggerSchedule: changeSchedule('triggerSchedule', (input: ScheduleTrigger) => schedules.trigger(input)),
    deleteSchedule: changeSchedule('deleteSchedule', (input) => schedules.delete(input)),

    searchMessages: (search) => read(() => messages.search(search)),
    getMessage: ({ messageId }) => read(() => messages.get(messageId)),
    resendMessage: changeMessage('resendMessage', states.resend),
    markMessageDead: changeMessage('markMessageDead', states.markDead),
    discardMessage: changeMessage('discardMessage', states.discard),

    deleteMessage: ({ messageId, reason }, actor) =>
      act({ actor, action: 'deleteMessage', target: messageId, reason }, () => messages.delete(messageId)),

    async resendDeadMessages(input, actor) {
      const intent = { actor, action: 'resendDeadMessages', target: input.queue, reason: input.reason } as const;
      const { resent, nextCursor } = await act(intent, async () => {
        const result = await messages.resendDead(input);
        return { ...result, message: `Dead messages resent: ${result.resent}.` };
      });
      return { resent, nextCursor };
    },

    searchAudit: (search) => read(() => audit.search(search)),
  };
}
