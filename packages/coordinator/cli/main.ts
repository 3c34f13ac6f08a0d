#!/usr/bin/env node
import { createRequire } from 'node:module';
import { Command, InvalidArgumentError, Option } from 'commander';
import { messageOf } from '../../core/errors.js';
import { PAGE_MAX } from '../../core/limits.js';
import { STATUSES } from '../../core/messages.js';
import { DEFAULT_ADMIN, DEFAULT_LISTEN } from './defaults.js';
import type { ServeFlags } from './serve.js';
import { neutralise, neutraliseLines } from './terminal.js';
import type { ListFlags, TxFlags } from './tx.js';

const DEFAULT_PAGE = 50;

const { version } = createRequire(import.meta.url)('../../../package.json') as { version: string };

function pageSize(text: string): number {
  if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= PAGE_MAX) return Number(text);
  throw new InvalidArgumentError(`Give a whole number from 1 to ${PAGE_MAX}.`);
}

function withTxFlags(command: Command): Command {
  const coordinator = new Option('--coordinator <address>', 'host:port of any coordinator on the log');
  return command
    .addOption(coordinator.env('TERCET_COORDINATOR').default(DEFAULT_LISTEN))
    .option('--json', 'print JSON instead of a table');
}

const program = new Command('tercet')
  .description('Runs and inspects a Tercet coordinator.')
  .version(version)
  .configureOutput({
    // A mistyped flag is quoted with its value, which can be a store's URL.
    outputError: (text, write) => write(neutraliseLines(text.replace(/:\/\/\S*[@?][^\s']*/g, '://***'))),
  });

// Each command loads only its own code.
program
  .command('serve')
  .description('run a coordinator until SIGTERM or SIGINT')
  .option('--listen <address>', `host:port for gRPC (default: ${DEFAULT_LISTEN})`)
  .option('--admin <address>', `host:port for /healthz and /readyz, or "off" (default: ${DEFAULT_ADMIN})`)
  .option('--store <url>', 'the log: sqlite:PATH, mysql://... or postgres://... (default: sqlite:tercet.db)')
  .option(
    '--broker <url>',
    'where the message service sends: amqp://..., kafka://... or rocketmq://... (default: its own queues)',
  )
  .option('--config <file>', 'a YAML file of settings')
  .option('--insecure', 'allow addresses beyond loopback, although there is no authentication')
  .addHelpText('after', '\nFlags override TERCET_* variables, such as TERCET_STORE, and those override the file.')
  .action(async (flags: ServeFlags) => (await import('./serve.js')).serve(flags));

const tx = program.command('tx').description('inspect transactions');

withTxFlags(tx.command('list'))
  .description('list transactions, newest first')
  .addOption(new Option('--status <status>', 'only those with this status').choices(STATUSES))
  .option('--stuck', 'only those flagged as stuck')
  .option('--limit <count>', `how many, up to ${PAGE_MAX}`, pageSize, DEFAULT_PAGE)
  .option('--before <id>', 'only those older than this one, for the next page')
  .action(async (flags: ListFlags) => (await import('./tx.js')).list(flags));

withTxFlags(tx.command('show'))
  .description('show a transaction and its branches')
  .argument('<id>', "the transaction's id")
  .action(async (id: string, flags: TxFlags) => (await import('./tx.js')).show(id, flags));

program.parseAsync().catch((error: unknown) => {
  console.error(`error: ${neutralise(messageOf(error))}`);
  process.exitCode = 1;
});
