#!/usr/bin/env node
import { Command, InvalidArgumentError, Option } from 'commander';
import { DEFAULT_LISTEN } from '../coordinator/settings.js';
import { messageOf } from '../kit/errors.js';
import { PAGE_MAX } from '../model/limits.js';
import { STATUSES } from '../model/rpc/index.js';
import { exitCodeOf } from './commands/failure.js';
import { count, withCredentialFlags } from './commands/flags.js';
import { addOperatorCommands } from './commands/index.js';
import { type ConfigFlags, withAllFlags, withStoreFlags } from './config-keys.js';
import type { ConformanceFlags } from './conformance.js';
import { VERSION } from '../kit/release.js';
import type { DoctorFlags } from './doctor/index.js';
import type { MigrateFlags } from './migrate.js';
import { neutralise, neutraliseLines } from './terminal.js';
import type { ListFlags, TxFlags } from './tx.js';

const DEFAULT_PAGE = 50;
/** Twice what a library with the usual settings takes to give up on a commit. */
const DEFAULT_CONFORMANCE_WAIT_S = 30;

function schemaVersion(text: string): number {
  if (/^\d{1,6}$/.test(text)) return Number(text);
  throw new InvalidArgumentError("Give the log's version, or 0 for an empty database.");
}

function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

function withTxFlags(command: Command): Command {
  const coordinator = new Option('--coordinator <address>', 'host:port of any coordinator on the log');
  command
    .optionsGroup('Connection:')
    .addOption(coordinator.env('TERCET_COORDINATOR').default(DEFAULT_LISTEN))
    .option('--tls', 'use TLS, as --ca and --cert also do');
  return withCredentialFlags(command).optionsGroup('Options:').option('--json', 'print JSON instead of a table');
}

const program = new Command('tercet')
  .description('Runs and inspects a Tercet coordinator.')
  .version(VERSION)
  .configureOutput({
    // A mistyped flag is quoted with its value, which can be a store's URL.
    outputError: (text, write) => write(neutraliseLines(text.replace(/:\/\/\S*[@?][^\s']*/g, '://***'))),
  });

// Each command loads only its own code.
withAllFlags(program.command('serve'))
  .description('run a coordinator until SIGTERM or SIGINT')
  .addHelpText('after', '\nFlags override TERCET_* variables, such as TERCET_STORE, and those override the file.')
  .action(async (flags: ConfigFlags) => (await import('./serve.js')).serve(flags));

// These two work on the log itself, and so need no running coordinator.
withStoreFlags(program.command('migrate'))
  .description("create or upgrade the log's tables")
  .option('--switch', 'also switch it to the second format, which older coordinators cannot use')
  .option('--sql', 'print the statements that the log needs, and change nothing')
  .option('--from <version>', 'as --sql, but for a log of this version and without connecting', schemaVersion)
  .option('--json', 'print JSON')
  .action(async (flags: MigrateFlags) => (await import('./migrate.js')).migrate(flags));

const doctor = withStoreFlags(program.command('doctor'))
  .description('check the log, its settings, and work or reservations that nobody will finish')
  .option('--participant <url>', "a participant's database, to compare with the log; can be repeated", collect)
  .option('--participant-file <file>', 'likewise, from a file that holds the URL', collect)
  .option('--json', 'print JSON')
  .optionsGroup('Connection:')
  .addOption(new Option('--admin <url>', 'also ask the coordinator at this admin address').env('TERCET_ADMIN_URL'));
withCredentialFlags(doctor).action(async (flags: DoctorFlags) => (await import('./doctor/index.js')).doctor(flags));

const tx = program.command('tx').description('inspect transactions');

withTxFlags(tx.command('list'))
  .description('list transactions, newest first')
  .addOption(new Option('--status <status>', 'only those with this status').choices(STATUSES))
  .option('--stuck', 'only those flagged as stuck')
  .option('--limit <count>', `how many, up to ${PAGE_MAX}`, count, DEFAULT_PAGE)
  .option('--before <id>', 'only those older than this one, for the next page')
  .action(async (flags: ListFlags) => (await import('./tx.js')).list(flags));

withTxFlags(tx.command('show'))
  .description('show a transaction and its branches')
  .argument('<id>', "the transaction's id")
  .action(async (id: string, flags: TxFlags) => (await import('./tx.js')).show(id, flags));

addOperatorCommands(program);

program
  .command('conformance')
  .description('test a participant library, in any language, against the protocol')
  .usage('[options] -- <command...>')
  .argument('[command...]', 'starts the test service, which is given TERCET_COORDINATOR and PORT')
  .option('--url <url>', 'instead, the address of a test service that is running')
  .option('--listen <address>', 'the host:port on loopback that the service connects to')
  .option('--only <name>', 'run only this check or group; can be repeated', collect)
  .option('--skip <name>', 'leave out this check or group; can be repeated', collect)
  .option('--list', 'print the checks, and run none')
  .option('--timeout <seconds>', 'the longest wait for any one thing', count, DEFAULT_CONFORMANCE_WAIT_S)
  .option('--json', 'print JSON')
  .action(async (command: string[], flags: ConformanceFlags) =>
    (await import('./conformance.js')).conformance(command, flags),
  );

program.parseAsync().catch((error: unknown) => {
  console.error(`error: ${neutralise(messageOf(error))}`);
  process.exitCode = exitCodeOf(error);
});
