// Declares the commands under `tx` that use the admin API.
import { type Command, Option } from 'commander';
import { KINDS } from '../../admin-api/names.js';
import { STATUSES } from '../../model/rpc/index.js';
import { reportingFailure } from './failure.js';
import {
  type ActionFlags,
  actionCommand,
  adminCommand,
  type AdminFlags,
  duration,
  searchCommand,
  type SearchFlags,
  withPeriodFlags,
} from './flags.js';
import type { BulkFlags, TransactionFilters } from './transaction.js';

const ID = ['<id>', "the transaction's id"] as const;
const BRANCH = ['<branch>', 'the position of the branch, as "tx show" gives it'] as const;

const transactions = () => import('./transaction.js');

export function addTransactionCommands(tx: Command): void {
  const search = searchCommand(tx, 'search', 'find transactions and sagas, newest first')
    .option('--id <id>', 'only the one with this id')
    .option('--key <key>', 'only those with this key')
    .option('--text <text>', 'only those with this in their key, id or arguments; unfinished ones come first');
  withFilterFlags(search).action(
    reportingFailure(async (flags: SearchFlags & TransactionFilters) => (await transactions()).search(flags)),
  );

  for (const [verb, description] of [
    ['retry', 'make the waiting work of a transaction, or of all that a filter finds, due now'],
    [
      'cancel',
      'cancel an undecided transaction, even if its point of no return may have happened; or all that a filter finds and that have sent none',
    ],
  ] as const) {
    withPeriodFlags(withFilterFlags(actionCommand(tx, verb, description)))
      .argument('[id]', ID[1])
      .option('--dry-run', 'only count what the filter finds')
      .option('--cursor <cursor>', 'go on from where the same command was cut off')
      .action(
        reportingFailure(async (id: string | undefined, flags: BulkFlags) =>
          (await transactions()).change(verb, id, flags),
        ),
      );
  }

  actionCommand(tx, 'extend', "make a prepared transaction's hold last longer")
    .argument(...ID)
    .argument('<duration>', 'how long from now, such as 30m or 2d', duration)
    .action(
      reportingFailure(async (id: string, holdMs: number, flags: ActionFlags) =>
        (await transactions()).extend(id, holdMs, flags),
      ),
    );

  actionCommand(tx, 'signal', "send a saga's step its signal")
    .argument(...ID)
    .argument('<step>', "the signal's name")
    .option('--value <json>', "the signal's value")
    .action(
      reportingFailure(async (id: string, step: string, flags: ActionFlags & { value?: string }) =>
        (await transactions()).signal(id, step, flags),
      ),
    );

  actionCommand(
    tx,
    'hold',
    'keep a branch from running, and find out whether it has committed, before a repair by hand',
  )
    .argument(...ID)
    .argument(...BRANCH)
    .action(
      reportingFailure(async (id: string, position: string, flags: ActionFlags) =>
        (await transactions()).hold(id, position, flags),
      ),
    );

  const resolve = adminCommand(
    tx,
    'resolve',
    "mark a confirm, a cancel or a saga's step as done by hand: its handler will not be run",
  ).requiredOption('--reason <text>', 'what was done instead, for the audit log');
  for (const [command, route] of [
    [resolve, 'resolveBranch'],
    [actionCommand(tx, 'release', 'let a held branch run again'), 'releaseBranch'],
    [
      actionCommand(tx, 'redo', 'send a finished confirm or cancel again, to a database that was restored'),
      'redoBranch',
    ],
  ] as const) {
    command
      .argument(...ID)
      .argument(...BRANCH)
      .action(
        reportingFailure(async (id: string, position: string, flags: AdminFlags & { reason: string }) =>
          (await transactions()).changeBranch(route, id, position, flags),
        ),
      );
  }
}

function withFilterFlags(command: Command): Command {
  return command
    .option('--service <name>', 'only those that this service started')
    .option('--waiting-on <service>', 'only those that this service has work to do for, also between retries')
    .option('--cause <id>', 'only those of this cause, as "tercet causes" gives it')
    .addOption(new Option('--status <status>', 'only those with this status').choices(STATUSES))
    .option('--stuck', 'only those flagged as stuck')
    .addOption(new Option('--kind <kind>', 'only those of this kind').choices(KINDS));
}
