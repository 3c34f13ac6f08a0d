import { messageOf, TercetError } from '../../kit/errors.js';
import {
  describeStore,
  LATEST_SCHEMA_VERSION,
  logAt,
  schemaVersionAt,
  UNSWITCHED_VERSION,
} from '../../coordinator/store/index.js';
import { announcedOlder } from '../../coordinator/store/older-coordinators.js';
import { ANNOUNCEMENTS_MAX } from '../../coordinator/store/operator/port.js';
import { parseStoreUrl, urlWarnings } from '../../coordinator/store/store-url.js';
import { findWaiting } from '../../coordinator/operator/waiting.js';
import { DEFAULT_SETTINGS, defaultStore } from '../../coordinator/settings.js';
import { adminClient } from '../commands/client.js';
import { exitCodeOf } from '../commands/failure.js';
import type { CredentialFlags } from '../commands/flags.js';
import { print, progress } from '../commands/output.js';
import { readSecret } from '../config-file.js';
import type { StoreFlags } from '../config-keys.js';
import { givenOptions } from '../config.js';
import { neutralise } from '../terminal.js';
import { type DoctorCheck, checksOf, durabilityCheck, schemaCheck } from './checks.js';
import { durabilityWarningsAt } from './participant.js';
import { reservationsCheck } from './reservations.js';
import { tryWriting, writesCheck } from './writes.js';

/** They follow those of `exitCodeOf`, which a check that could not be made gives. */
const EXIT_PROBLEM = 7;
const EXIT_WARNING = 8;

export interface DoctorFlags extends StoreFlags, CredentialFlags {
  readonly admin?: string;
  readonly participant?: readonly string[];
  readonly participantFile?: readonly string[];
  readonly json?: boolean;
}

class Report {
  readonly checks: DoctorCheck[] = [];
  #failure: number | undefined;

  /** A failure becomes a check, so that the others are still made. */
  async attempt<T>(name: DoctorCheck['name'], work: () => Promise<T>): Promise<T | undefined> {
    try {
      return await work();
    } catch (error) {
      this.checks.push({ name, status: 'problem', message: messageOf(error) });
      this.#failure ??= exitCodeOf(error);
      return undefined;
    }
  }

  get exitCode(): number {
    const has = (wanted: DoctorCheck['status']): boolean => this.checks.some(({ status }) => status === wanted);
    return this.#failure ?? (has('problem') ? EXIT_PROBLEM : has('warning') ? EXIT_WARNING : 0);
  }
}

/** Reads the log itself, unless it is given only a coordinator to ask. */
export async function doctor(flags: DoctorFlags): Promise<void> {
  const { admin } = flags;
  const given = givenOptions(flags, process.env, ['store', 'retentionMs']);
  const store = given.store ?? (admin === undefined ? defaultStore(process.env) : undefined);
  const participants = participantsOf(flags);
  if (store === undefined && participants.length > 0) {
    throw new TercetError('INVALID_ARGUMENT', 'Reservations are compared with the log itself. Give its store too.');
  }

  const urls = store === undefined ? [] : [store, ...participants];
  for (const warning of urls.flatMap(urlWarnings)) progress(`warning: ${warning}`);

  const report = new Report();
  const { retentionMs = DEFAULT_SETTINGS.retentionMs } = given;
  const logId = store && (await report.attempt('log', () => examineLog(report, store, participants, retentionMs)));
  if (admin !== undefined) await report.attempt('coordinator', () => ask(report, { ...flags, admin }, store, logId));

  const { checks, exitCode } = report;
  print(flags, { healthy: exitCode === 0, checks }, () => checks.flatMap(linesOf).map(neutralise).join('\n'));
  process.exitCode = exitCode;
}

function participantsOf({ participant = [], participantFile = [] }: DoctorFlags): string[] {
  try {
    const urls = [...participant, ...participantFile.map(readSecret)];
    urls.forEach(parseStoreUrl);
    return urls;
  } catch (error) {
    throw new TercetError('INVALID_ARGUMENT', `A participant's database is given as a store is. ${messageOf(error)}`);
  }
}

/** Resolves to the log's identity, if it is up to date. */
async function examineLog(
  report: Report,
  store: string,
  participants: readonly string[],
  retentionMs: number,
): Promise<string | undefined> {
  const { checks } = report;
  const version = await schemaVersionAt(store);
  if (version > 0) checks.push({ name: 'log', status: 'ok', message: `Reached ${describeStore(store)}.` });
  if (version < UNSWITCHED_VERSION) return void checks.push(schemaCheck({ version, latest: LATEST_SCHEMA_VERSION }));

  const log = logAt(store);
  try {
    const { logId } = await log.open({ createSchema: false });
    if (!log.operator) throw new TercetError('INTERNAL', 'This log cannot be examined.');
    const { searches, services } = log.operator;
    const nowMs = await log.now();
    const { waiting } = await findWaiting(searches, await services.announcements(nowMs, ANNOUNCEMENTS_MAX), nowMs);
    checks.push(...checksOf({ ...(await log.operator.inspect()), waiting }, await announcedOlder(services, nowMs)));
    checks.push(await tryWriting(log));
    const open = { log, logId, purgedBeforeMs: nowMs - retentionMs };
    for (const url of participants) {
      await report.attempt('reservations', async () => {
        const warnings = await durabilityWarningsAt(url);
        if (warnings) checks.push(durabilityCheck(warnings, describeStore(url)));
        checks.push(await reservationsCheck(url, open));
      });
    }
    return logId;
  } finally {
    await log.close();
  }
}

async function ask(
  { checks }: Report,
  flags: DoctorFlags & { admin: string },
  store: string | undefined,
  logId: string | undefined,
): Promise<void> {
  const diagnosis = await (await adminClient(flags))('diagnose', {});
  const about = `Tercet ${diagnosis.version} answers, on the log at ${diagnosis.store}`;
  checks.push(
    logId === undefined || logId === diagnosis.logId
      ? { name: 'coordinator', status: 'ok', message: `${about}.` }
      : { name: 'coordinator', status: 'problem', message: `${about}, which is another log. Check both addresses.` },
  );
  if (diagnosis.writeFault !== undefined) checks.push(writesCheck(diagnosis.writeFault, 'The coordinator'));
  if (store === undefined) checks.push(...checksOf(diagnosis));
}

function linesOf({ name, status, message, details = [] }: DoctorCheck): string[] {
  return [`${status.padEnd(7)}  ${name.padEnd(12)}  ${message}`, ...details.map((detail) => `         - ${detail}`)];
}
