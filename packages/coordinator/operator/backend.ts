import type {
  AdminBackend,
  AuditedAction,
  BulkAction,
  BulkResult,
  DeadLetterAction,
  DeadLetterResult,
  Routes,
} from '../../admin-api/contract.js';
import type { z } from 'zod';
import { VERSION } from '../../kit/release.js';
import * as states from '../../model/message/record.js';
import { hasFeature } from '../../model/rpc/index.js';
import type { ConnectedInstances } from '../store/operator/port.js';
import { describeStore } from '../store/store-url.js';
import { fromRecord, transactionNotFound } from '../transactions/records.js';
import { actInBulk } from './bulk.js';
import { intentOf } from './intents.js';
import type { OperatorService } from './operator-service.js';
import * as actions from './transaction-actions.js';
import { viewOf } from './transaction-view.js';
import { orTrimmed } from './trimming.js';

/** The latest that a timeline shows. The audit log has the rest. */
const TIMELINE_ACTIONS_MAX = 100;

type Input<Name extends AuditedAction> = z.output<Routes[Name]['input']>;

/** One method for each route of the admin API. Each runs only while the coordinator does, and holds a drain back. */
export function adminBackend(operator: OperatorService): AdminBackend {
  const { audit, pauses, messages, schedules, ledger, stores, finder, deadLetters } = operator;
  const { lifecycle, settings, environment, nowMs } = operator.context;

  const read = <Result>(work: () => Promise<Result>): Promise<Result> =>
    lifecycle.whileRunning(() => ledger.catchUp().then(work));

  /** It neither acts on an old reading nor leaves one. */
  const change = <Result>(work: () => Promise<Result>): Promise<Result> =>
    read(() => {
      operator.forgetReadings();
      return work().finally(() => operator.forgetReadings());
    });

  const audited =
    <Name extends AuditedAction, Result extends { message: string }>(
      action: Name,
      act: (input: Input<Name>, actor: string) => Promise<Result>,
    ) =>
    (input: Input<Name>, actor: string): Promise<Result> =>
      change(async () => audit.record(await intentOf(operator, action, input, actor), () => act(input, actor)));

  const inBulk =
    (action: Parameters<typeof actInBulk>[0]) =>
    (input: BulkAction, actor: string): Promise<BulkResult> =>
      change(() => actInBulk(action, input, actor, operator));

  const onLetters =
    (action: 'resendDeadLetters' | 'discardDeadLetters') =>
    (input: DeadLetterAction, actor: string): Promise<DeadLetterResult> =>
      change(async () => {
        const { dryRun, reason: _, ...filter } = input;
        const discard = action === 'discardDeadLetters';
        const plan = await orTrimmed(
          filter,
          (given) => deadLetters.plan(given, discard),
          ({ count }) => count,
        );
        const { count, subjects } = plan;
        if (dryRun)
          return { changed: false, count, message: `Dead letters that match: ${count}. Nothing was changed.` };
        const connected = new Set((await operator.presence.everywhere()).announcements.map(({ service }) => service));
        const intent = await intentOf(operator, action, input, actor);
        return audit.record({ ...intent, subjects }, () => plan.carryOut((service) => connected.has(service)));
      });

  async function instancesOf(service: string): Promise<ConnectedInstances[]> {
    return (await operator.presence.everywhere()).announcements.filter((each) => each.service === service);
  }

  const obstacle: actions.Obstacle = async (service) => {
    const instances = await instancesOf(service);
    if (instances.length === 0) return `${service} is not connected`;
    if ((await pauses.read()).has(service)) return `${service} is paused`;
    const isAble = instances.some((each) => hasFeature(each, 'fences'));
    return isAble ? undefined : `the library in ${service} cannot fence a branch: look in its barrier tables yourself`;
  };

  return {
    overview: () => read(() => operator.overview()),

    diagnose: () =>
      read(async () => {
        const { store: label, ...log } = await stores.inspect();
        const store = settings.store === undefined ? label : describeStore(settings.store);
        const { waiting } = await operator.waiting();
        const { logId, writeFault } = lifecycle;
        return { nowMs: nowMs(), version: VERSION, logId, store, ...log, writeFault, waiting };
      }),

    listCauses: () => read(() => operator.causes()),

    searchTransactions: (search) =>
      read(() =>
        orTrimmed(
          search,
          (given) => finder.page(given),
          ({ transactions }) => transactions.length,
        ),
      ),

    getTransaction: ({ transactionId, whole }) =>
      read(async () => {
        const record = await stores.searches.read(transactionId);
        if (!record) throw transactionNotFound(transactionId);
        const entries = await stores.audit.search({ target: transactionId, limit: TIMELINE_ACTIONS_MAX });
        const paused = await pauses.read();
        return viewOf(fromRecord(record).transaction, {
          nowMs: nowMs(),
          showing: { redact: settings.redactArguments, whole },
          isPaused: (service) => paused.has(service),
          audit: entries.reverse(),
        });
      }),

    retryTransaction: audited('retryTransaction', async (input) => {
      const paused = await pauses.read();
      return actions.retry(ledger, input, (service) => paused.has(service));
    }),
    cancelTransaction: audited('cancelTransaction', (input, actor) => actions.cancel(ledger, input, actor)),
    extendHold: audited('extendHold', (input) => actions.extend(ledger, input)),
    resolveBranch: audited('resolveBranch', (input, actor) => actions.resolve(ledger, input, actor)),
    holdBranch: audited('holdBranch', (input, actor) =>
      actions.hold(ledger, input, actor, { clock: environment.clock, obstacle }),
    ),
    releaseBranch: audited('releaseBranch', (input) => actions.release(ledger, input)),
    redoBranch: audited('redoBranch', (input) => actions.redo(ledger, input)),
    signalSaga: audited('signalSaga', (input) => actions.signal(ledger, input)),
    retryTransactions: inBulk('retryTransactions'),
    cancelTransactions: inBulk('cancelTransactions'),

    listServices: () => read(() => operator.services()),

    pauseService: audited('pauseService', async ({ service, reason }, actor) => {
      const isKnown =
        (await instancesOf(service)).length > 0 ||
        (await operator.waiting()).waiting.some((each) => each.service === service);
      const doubt = isKnown
        ? ''
        : ' No service of that name is known to be connected or waited for: check its spelling.';
      const changed = await stores.services.pause(service, { actor, reason, atMs: nowMs() });
      await pauses.read();
      const paused = `${service} is paused. Work that is already out will end, and other coordinators follow at their next scan. Sagas that need it stop, and their timeouts still run.`;
      return { changed, message: (changed ? paused : `${service} is already paused.`) + doubt };
    }),

    resumeService: audited('resumeService', async ({ service }) => {
      const changed = await stores.services.resume(service);
      await pauses.read();
      return { changed, message: changed ? `${service} is resumed.` : `${service} is not paused.` };
    }),

    listSchedules: () => read(() => schedules.list()),
    pauseSchedule: audited('pauseSchedule', (input, actor) => schedules.pause(input, actor)),
    resumeSchedule: audited('resumeSchedule', (input) => schedules.resume(input)),
    triggerSchedule: audited('triggerSchedule', (input) => schedules.trigger(input)),
    deleteSchedule: audited('deleteSchedule', (input) => schedules.delete(input)),

    searchMessages: (search) =>
      read(() =>
        orTrimmed(
          search,
          (given) => messages.search(given),
          (page) => page.messages.length,
        ),
      ),
    getMessage: (input) => read(() => messages.get(input)),
    resendMessage: audited('resendMessage', ({ messageId }) => messages.change(messageId, states.resend)),
    markMessageDead: audited('markMessageDead', ({ messageId }) => messages.change(messageId, states.markDead)),
    discardMessage: audited('discardMessage', ({ messageId }) => messages.change(messageId, states.discard)),
    deleteMessage: audited('deleteMessage', ({ messageId }) => messages.delete(messageId)),

    async resendDeadMessages(input, actor) {
      const { resent, nextCursor } = await audited('resendDeadMessages', async () => {
        const result = await messages.resendDead(input);
        return { ...result, message: `Dead messages resent: ${result.resent}.` };
      })(input, actor);
      return { resent, nextCursor };
    },

    listDeadLetters: (search) =>
      read(async () => {
        const all = await operator.letters.get();
        return orTrimmed(
          search,
          (given) => deadLetters.list(given, all),
          ({ counts }) => counts.length,
        );
      }),
    resendDeadLetters: onLetters('resendDeadLetters'),
    discardDeadLetters: onLetters('discardDeadLetters'),

    searchAudit: (search) =>
      read(() =>
        orTrimmed(
          search,
          (given) => audit.search(given),
          ({ entries }) => entries.length,
        ),
      ),
  };
}
