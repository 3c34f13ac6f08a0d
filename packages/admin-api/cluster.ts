// The state of the log and of this coordinator, the services around them, and who is asking.
import { z } from 'zod';
import { CappedCount, nowMs, pause, reasonInput, serviceInput, timeMs } from './fields.js';
import { ROLES } from './names.js';
import { TransactionRow } from './transactions.js';

export const Identity = z
  .object({
    name: z.string().describe("The token's name, or `anonymous`."),
    role: z.enum(ROLES),
    authenticated: z.boolean().describe('False where no tokens are configured, and everyone is an operator.'),
  })
  .meta({ id: 'Identity' });
export type Identity = z.infer<typeof Identity>;

export const Quantiles = z
  .object({
    samples: z.int().describe('How many fell in the window. With none, the quantiles are 0.'),
    p50Ms: z.number(),
    p95Ms: z.number(),
    p99Ms: z.number(),
  })
  .meta({ id: 'Quantiles' });
export type Quantiles = z.infer<typeof Quantiles>;

export const SystemPace = z
  .object({
    coordinators: z.int().describe('How many have lately had work, counting the one that answered.'),
    perSecond: z
      .object({ started: z.number(), confirmed: z.number(), cancelled: z.number() })
      .describe('Over the last ten seconds.'),
    settled: Quantiles.describe('From the start of a transaction to the end of phase two, over the last minute.'),
  })
  .meta({ id: 'SystemPace', description: 'Of all the coordinators on the log together. It lags by a few seconds.' });
export type SystemPace = z.infer<typeof SystemPace>;

const writeFault = z.string().optional().describe('Why this coordinator cannot write to the log, while it cannot.');

export const Overview = z
  .object({
    nowMs,
    cluster: z
      .object({
        backlog: z.object({
          trying: CappedCount,
          prepared: CappedCount,
          confirming: CappedCount,
          cancelling: CappedCount,
        }),
        stuck: CappedCount,
        oldestUnfinished: TransactionRow.optional(),
        messages: z.object({ prepared: CappedCount, sending: CappedCount, dead: CappedCount }),
        deadLetters: z.int().optional().describe("The dead ones of `/dead-letters`, which has services' inboxes too."),
      })
      .describe('From the log, so the same on every coordinator.'),
    system: SystemPace.optional(),
    writeFault,
    coordinator: z
      .object({
        instanceId: z.string().describe('New with each start. Compare counters only while it stays the same.'),
        uptimeMs: z.number().describe('Never goes back: divide by its change to get a rate.'),
        connections: z.int(),
        counters: z
          .object({
            started: z.int(),
            confirmed: z.int(),
            cancelled: z.int(),
            phaseTwoFailures: z.int(),
            messagesSent: z.int(),
          })
          .describe('Since it started.'),
        latency: z.object({
          windowMs: z.number(),
          decided: Quantiles.describe('From the start of a transaction to its decision.'),
          settled: Quantiles.describe('From the start of a transaction to the end of phase two.'),
        }),
      })
      .describe('Of the coordinator that answered.'),
  })
  .meta({ id: 'Overview' });
export type Overview = z.infer<typeof Overview>;

export const WaitingWork = z
  .object({
    service: z.string(),
    action: z.string(),
    database: z.string(),
    transactions: CappedCount,
    sinceMs: timeMs.describe('When the oldest became due.'),
    oldestTransactionId: z.string(),
  })
  .meta({ id: 'WaitingWork', description: 'Work that is due, and that no connected instance offers to take.' });
export type WaitingWork = z.infer<typeof WaitingWork>;

export const ServiceView = z
  .object({
    service: z.string(),
    instances: z
      .array(
        z.object({
          instanceId: z.string(),
          coordinatorId: z.string().describe('The `instanceId` of the coordinator that holds its stream.'),
          database: z.string().optional(),
          actions: z.array(z.string()),
          connectedMs: timeMs,
        }),
      )
      .describe('Empty for a service that is absent.'),
    paused: pause.optional(),
    heldBack: CappedCount.optional().describe(
      'Given if its pause, or the want of an instance, keeps the work of some transactions from running.',
    ),
    work: z
      .object({
        failing: CappedCount.describe('Also between retries.'),
        waiting: CappedCount.describe('For an instance, for a limit, or long for their turn.'),
        held: CappedCount.describe("By its pause, or by an operator's hold on a branch."),
      })
      .optional()
      .describe('The transactions that it holds up, if there are any.'),
  })
  .meta({ id: 'ServiceView' });
export type ServiceView = z.infer<typeof ServiceView>;

export const Services = z
  .object({
    nowMs,
    services: z.array(ServiceView).describe('Those that are connected, paused or waited for, by name.'),
    waiting: z.array(WaitingWork),
    truncated: z.boolean().describe('There were too many to list them all.'),
  })
  .meta({ id: 'Services' });
export type Services = z.infer<typeof Services>;

export const ServiceAction = z.strictObject({ service: serviceInput, reason: reasonInput.optional() });
export type ServiceAction = z.infer<typeof ServiceAction>;

export const Diagnosis = z
  .object({
    nowMs,
    version: z.string().describe("This coordinator's release."),
    logId: z.string(),
    store: z.string().describe('Where the log is, without its password.'),
    schema: z.object({ version: z.int().describe("The log's."), latest: z.int().describe("This release's.") }),
    durabilityWarnings: z.array(z.string()),
    writeFault,
    waiting: z.array(WaitingWork),
  })
  .meta({ id: 'Diagnosis' });
export type Diagnosis = z.infer<typeof Diagnosis>;
