// Where a command connects to, and with what. No error here quotes a flag: by mistake, any of them can be a secret.
import { createReadStream } from 'node:fs';
import { isIPv4 } from 'node:net';
import { text } from 'node:stream/consumers';
import { TercetError } from '../../../core/errors.js';
import { isToken, TOKEN_RULE } from '../../security/tokens.js';
import type { AdminFlags } from './flags.js';

/** Holds a system's whole bundle of authorities. */
const FILE_MAX_BYTES = 1024 * 1024;

export interface Connection {
  /** With no slash at its end. It has a path if a proxy serves the API under one. */
  readonly url: string;
  readonly token?: string;
  readonly ca?: string;
}

function badFlag(message: string): TercetError {
  return new TercetError('INVALID_ARGUMENT', message);
}

export async function connectionOf(flags: AdminFlags, variables: NodeJS.ProcessEnv): Promise<Connection> {
  const url = adminUrl(flags.admin);
  const token = await tokenOf(flags, variables);
  const isPlain = url.protocol === 'http:';
  if (isPlain && flags.ca !== undefined) throw badFlag('--ca is for TLS, so --admin must start with https://.');
  if (isPlain && token !== undefined && !isLoopback(url) && flags.insecure !== true) {
    throw badFlag('The token would cross the network in the clear. Use https://, or pass --insecure.');
  }
  const ca = flags.ca === undefined ? undefined : await readFlagFile('--ca', flags.ca);
  if (ca?.includes('-----BEGIN ') === false) throw badFlag('--ca must be a file of certificates in PEM.');
  return { url: url.origin + url.pathname.replace(/\/+$/, ''), token, ca };
}

function adminUrl(given: string): URL {
  const whole = given.includes('://') ? given : `http://${given}`;
  const url = URL.canParse(whole) ? new URL(whole) : undefined;
  if (url && /^https?:$/.test(url.protocol) && !(url.username || url.password || url.search)) return url;
  throw badFlag('--admin must be a URL such as https://tercet.example.com:7092, with no password or query.');
}

function isLoopback({ hostname }: URL): boolean {
  return hostname === 'localhost' || hostname === '[::1]' || (isIPv4(hostname) && hostname.startsWith('127.'));
}

async function tokenOf({ tokenFile }: AdminFlags, { TERCET_TOKEN }: NodeJS.ProcessEnv): Promise<string | undefined> {
  const given = tokenFile === undefined ? TERCET_TOKEN || undefined : await readFlagFile('--token-file', tokenFile);
  const token = given?.trim();
  if (token === undefined || isToken(token)) return token;
  throw badFlag(`${tokenFile === undefined ? 'TERCET_TOKEN' : '--token-file'} must hold one token: ${TOKEN_RULE}.`);
}

/** As a stream, so that it can be a pipe from a secret store, and a wrong one need not be read to its end. */
async function readFlagFile(flag: string, path: string): Promise<string> {
  try {
    return await text(createReadStream(path, { end: FILE_MAX_BYTES }));
  } catch (error) {
    throw badFlag(`Cannot read the file given to ${flag} (${(error as NodeJS.ErrnoException).code}). Check its path.`);
  }
}
