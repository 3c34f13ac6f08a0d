// The commands that use the admin API. Each loads its code only when it is run.
import { type Command, Option } from 'commander';
import type { ActionOn, AuditedAction } from '../../admin-api/contract.js';
import { MESSAGE_STATES, ROLES } from '../../admin-api/names.js';
import { PAGE_MAX } from '../../model/limits.js';
import { reportingFailure } from './failure.js';
import {
  type ActionFlags,
  actionCommand,
  adminCommand,
  type AdminFlags,
  count,
  type PageFlags,
  searchCommand,
  type SearchFlags,
  time,
  withPageFlags,
} from './flags.js';
import type { AuditFilters } from './audit.js';
import type { LetterFlags } from './dead.js';
import type { MessageFilters, ResendDeadFlags } from './message.js';
import type { ScheduleFlags } from './schedule.js';
import type { TokenFlags } from './token.js';
import { addTransactionCommands } from './transaction-commands.js';

/** Small enough to be one quick write of the log. */
const RESEND_BATCH_DEFAULT = 200;

type ActionCommands<Name extends AuditedAction> = Record<Name, [command: string, description: string]>;

// The actions that take only a target and a reason. The types hold these to the contract, which is slow to load.
const SERVICE_ACTIONS: ActionCommands<Exclude<ActionOn<'service'>, ActionOn<'schedule'>>> = {
  pauseService: ['pause', "hold back a service's phase two, on every coordinator"],
  resumeService: ['resume', "let a service's phase two go on"],
};
const SCHEDULE_ACTIONS: ActionCommands<ActionOn<'schedule'>> = {
  pauseSchedule: ['pause', "give a schedule's ticks no runs"],
  resumeSchedule: ['resume', 'let a schedule go on from its next tick'],
  triggerSchedule: ['trigger', "start a schedule's run now, even if it is paused"],
  deleteSchedule: ['delete', 'forget a schedule that no program declares any more'],
};
const MESSAGE_ACTIONS: ActionCommands<ActionOn<'messageId'>> = {
  resendMessage: ['resend', 'send a sending or dead message again'],
  markMessageDead: ['mark-dead', 'stop sending a message, and keep it'],
  discardMessage: ['discard', 'give up a prepared message, whose producer did not commit'],
  deleteMessage: ['delete', 'remove a finished or dead message for good'],
};

const AUDITED_ACTIONS = Object.keys({
  retryTransaction: true,
  cancelTransaction: true,
  extendHold: true,
  resolveBranch: true,
  holdBranch: true,
  releaseBranch: true,
  redoBranch: true,
  signalSaga: true,
  retryTransactions: true,
  cancelTransactions: true,
  ...SERVICE_ACTIONS,
  ...SCHEDULE_ACTIONS,
  ...MESSAGE_ACTIONS,
  resendDeadMessages: true,
  resendDeadLetters: true,
  discardDeadLetters: true,
} satisfies Record<AuditedAction, unknown>);

const letters = () => import('./dead.js');
const services = () => import('./service.js');
const schedules = () => import('./schedule.js');
const messages = () => import('./message.js');

/** Call it after the program's own `tx` command is defined, if it has one. */
export function addOperatorCommands(program: Command): void {
  const tx = program.commands.find((command) => command.name() === 'tx') ?? program.command('tx');
  addTransactionCommands(tx.description('inspect and repair transactions'));
  addServiceCommands(program.command('service').description('inspect services, and pause their phase two'));
  addScheduleCommands(program.command('schedule').description('list, pause and trigger schedules'));
  addMessageCommands(program.command('message').description("inspect and repair the message service's messages"));
  addDeadLetterCommands(
    program.command('dead').description('list, resend and discard dead letters, wherever they are'),
  );

  adminCommand(program, 'causes', 'group what is failing or waiting by service, action and error').action(
    reportingFailure(async (flags: AdminFlags) => (await import('./causes.js')).list(flags)),
  );

  searchCommand(program, 'audit', 'list what operators have done, newest first')
    .option('--actor <name>', 'only by the token of this name')
    .addOption(new Option('--action <action>', 'only this action').choices(AUDITED_ACTIONS))
    .option('--target <target>', "only on this transaction's id, service, service/schedule, message's id or queue")
    .addOption(new Option('--key <key>', 'only on what has this business key').conflicts('target'))
    .action(reportingFailure(async (flags: SearchFlags & AuditFilters) => (await import('./audit.js')).audit(flags)));

  program
    .command('token')
    .description('make tokens')
    .command('new')
    .description('print a new token, and its entry for the tokens file')
    .argument('<name>', 'who will hold it, as the audit log shall show them')
    .addOption(new Option('--role <role>', 'for the admin API, with this role').choices(ROLES).conflicts('service'))
    .option('--service <name>', 'for the service of this name')
    .option('--json', 'print JSON')
    .action(
      reportingFailure(async (name: string, flags: TokenFlags) => (await import('./token.js')).make(name, flags)),
    );
}

function addDeadLetterCommands(dead: Command): void {
  const withFilters = (command: Command): Command =>
    command
      .option('--service <name>', "only those in this subscriber's inbox or, if they are in none, from this producer")
      .option('--topic <topic>', 'only those of this topic or queue')
      .option('--key <key>', 'only those with this key or business key')
      .option('--id <id>', 'only those with this message id');
  withPageFlags(withFilters(adminCommand(dead, 'list', 'list dead, failing and unsent messages, with counts by queue')))
    .option('--cause <id>', 'only those of this cause, as "tercet causes" gives it')
    .action(reportingFailure(async (flags: AdminFlags & PageFlags & LetterFlags) => (await letters()).list(flags)));
  for (const [route, name, description] of [
    ['resendDeadLetters', 'resend', 'run dead letters again; a service that is away does so when it is back'],
    ['discardDeadLetters', 'discard', 'drop dead letters for good, and let the later messages of their keys go on'],
  ] as const) {
    withFilters(actionCommand(dead, name, description))
      .option('--dry-run', 'only count them')
      .action(reportingFailure(async (flags: ActionFlags & LetterFlags) => (await letters()).change(route, flags)));
  }
}

function addServiceCommands(service: Command): void {
  adminCommand(service, 'list', 'list services, their actions, and work that waits for absent ones').action(
    reportingFailure(async (flags: AdminFlags) => (await services()).list(flags)),
  );
  addActions(service, SERVICE_ACTIONS, ['<service>', "the service's name"], services);
}

function addScheduleCommands(schedule: Command): void {
  adminCommand(schedule, 'list', 'list schedules, with their next ticks and last runs').action(
    reportingFailure(async (flags: AdminFlags) => (await schedules()).list(flags)),
  );
  for (const route of Object.keys(SCHEDULE_ACTIONS) as ActionOn<'schedule'>[]) {
    const command = actionCommand(schedule, ...SCHEDULE_ACTIONS[route])
      .argument('<service>', 'the service that declares it')
      .argument('<schedule>', "the schedule's name")
      .action(
        reportingFailure(async (service: string, name: string, flags: ScheduleFlags) =>
          (await schedules()).change(route, service, name, flags),
        ),
      );
    if (route === 'triggerSchedule')
      command.option('--at <time>', "the run's input, such as a tick that was skipped", time);
  }
}

function addMessageCommands(message: Command): void {
  searchCommand(message, 'list', 'find messages, newest first')
    .addOption(new Option('--state <state>', 'only those in this state').choices(MESSAGE_STATES))
    .option('--queue <queue>', 'only those in this queue')
    .option('--service <name>', 'only those from this producer')
    .option('--business-type <type>', 'only those of this business type')
    .option('--business-key <key>', 'only those with this business key')
    .action(reportingFailure(async (flags: SearchFlags & MessageFilters) => (await messages()).list(flags)));

  adminCommand(message, 'show', 'show a message and its body')
    .argument('<id>', "the message's id")
    .option('--whole', 'print all of a long body')
    .action(
      reportingFailure(async (id: string, flags: AdminFlags & { whole?: boolean }) =>
        (await messages()).show(id, flags),
      ),
    );

  addActions(message, MESSAGE_ACTIONS, ['<id>', "the message's id"], messages);

  actionCommand(message, 'resend-dead', "resend all of a queue's dead messages, in batches")
    .argument('<queue>', 'the queue')
    .option('--batch <count>', `how many at a time, up to ${PAGE_MAX}`, count, RESEND_BATCH_DEFAULT)
    .action(
      reportingFailure(async (queue: string, flags: ResendDeadFlags) => (await messages()).resendDead(queue, flags)),
    );
}

function addActions<Name extends AuditedAction>(
  parent: Command,
  commands: ActionCommands<Name>,
  argument: [name: string, description: string],
  load: () => Promise<{ change: (route: NoInfer<Name>, target: string, flags: ActionFlags) => Promise<void> }>,
): void {
  for (const route of Object.keys(commands) as Name[]) {
    const [name, description] = commands[route];
    actionCommand(parent, name, description)
      .argument(...argument)
      .action(
        reportingFailure(async (target: string, flags: ActionFlags) => (await load()).change(route, target, flags)),
      );
  }
}
