// The flags that the operator's commands share.
import { type Command, InvalidArgumentError, Option } from 'commander';
import { PAGE_DEFAULT } from '../../admin-api/names.js';
import { DEFAULT_ADMIN } from '../../coordinator/settings.js';
import { durationMs } from '../../kit/duration.js';
import { PAGE_MAX } from '../../model/limits.js';

export interface CredentialFlags {
  readonly tokenFile?: string;
  readonly ca?: string;
  readonly cert?: string;
  readonly certKey?: string;
  readonly insecure?: boolean;
}

export interface AdminFlags extends CredentialFlags {
  readonly admin: string;
  readonly json?: boolean;
}

export interface ActionFlags extends AdminFlags {
  readonly reason?: string;
}

export interface PeriodFlags {
  readonly since?: number;
  readonly until?: number;
}

export interface PageFlags {
  readonly limit: number;
  readonly cursor?: string;
}

export type SearchFlags = AdminFlags & PeriodFlags & PageFlags;

const DATE_OR_ZONED_TIME = /^(\d{4}-\d\d-\d\d)(T\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d))?$/;

export function count(text: string): number {
  if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= PAGE_MAX) return Number(text);
  throw new InvalidArgumentError(`Give a whole number from 1 to ${PAGE_MAX}.`);
}

export function duration(text: string): number {
  const ms = durationMs(text);
  if (ms >= 1) return ms;
  throw new InvalidArgumentError('Give a duration with its unit, such as 30m or 2d.');
}

/** A time without a zone is refused: the tables show UTC, and this machine may not be on it. */
export function time(text: string): number {
  const ageMs = durationMs(text);
  if (!Number.isNaN(ageMs)) return Math.max(Date.now() - ageMs, 0);
  const day = DATE_OR_ZONED_TIME.exec(text)?.[1];
  // Date.parse takes 30 February for a day in March.
  if (day && Date.parse(text) >= 0 && new Date(day).toISOString().startsWith(day)) return Date.parse(text);
  throw new InvalidArgumentError('Give an age such as 30m or 2d, a UTC date, or a time such as 2030-01-31T09:00Z.');
}

/** There is no flag for the token itself, which anyone could read with ps. */
export function withCredentialFlags(command: Command): Command {
  return command
    .option('--token-file <file>', 'a file that holds the token (default: the variable TERCET_TOKEN holds it)')
    .option('--ca <file>', 'the certificate authority to trust for TLS, in PEM')
    .option('--cert <file>', 'your certificate for mutual TLS, in PEM')
    .option('--cert-key <file>', 'its key')
    .option('--insecure', 'allow sending the token beyond loopback without TLS');
}

export function adminCommand(parent: Command, name: string, description: string): Command {
  const admin = new Option('--admin <url>', 'the admin address of any coordinator on the log');
  const command = parent
    .command(name)
    .description(description)
    .optionsGroup('Connection:')
    .addOption(admin.env('TERCET_ADMIN_URL').default(`http://${DEFAULT_ADMIN}`));
  return withCredentialFlags(command).optionsGroup('Options:').option('--json', 'print JSON');
}

export function actionCommand(parent: Command, name: string, description: string): Command {
  return adminCommand(parent, name, description).option('--reason <text>', 'why, for the audit log');
}

export function searchCommand(parent: Command, name: string, description: string): Command {
  return withPageFlags(withPeriodFlags(adminCommand(parent, name, description)));
}

export function withPeriodFlags(command: Command): Command {
  return command
    .option('--since <time>', 'only from this time on: an age such as 30m, a date, or a time with its zone', time)
    .option('--until <time>', 'only before this time', time);
}

export function withPageFlags(command: Command): Command {
  return command
    .option('--limit <count>', `how many, up to ${PAGE_MAX}`, count, PAGE_DEFAULT)
    .option('--cursor <cursor>', 'go on from where the same search stopped');
}
