// How a client proves who it is. No message here ever quotes a token or a key.
import { checkServerIdentity } from 'node:tls';
import { type ChannelCredentials, credentials, Metadata } from '@grpc/grpc-js';
import { checkOptionName } from '../kit/checks.js';
import { checkName } from '../model/checks.js';
import { messageOf, TercetError } from '../kit/errors.js';

/** Certificates and keys are PEM itself, and not the paths of files. */
export interface TlsOptions {
  /** The authorities that may vouch for the coordinator. By default, those that Node trusts. */
  ca?: string | Uint8Array;
  /** This service's certificate chain, for mutual TLS. It needs `key`. */
  cert?: string | Uint8Array;
  key?: string | Uint8Array;
  /** The name that the coordinator's certificate must have. By default, the host in its address. */
  servername?: string;
}

/** They apply to coordinators that are given by address. One in this process needs none. */
export interface Credentials {
  /**
   * Sent as `authorization: Bearer`, without the white space around it. A function is called for each new connection,
   * as after a refusal, so a token can rotate with no restart. Without `tls` it travels in the clear.
   */
  token?: string | (() => string | Promise<string>);
  /** `true` is TLS with the authorities that Node trusts. A function is called for each new connection. */
  tls?: boolean | TlsOptions | (() => TlsOptions | Promise<TlsOptions>);
}

/** What one connection is opened with. */
export interface Proof {
  readonly metadata: Metadata;
  /** Given the name that the certificate must have. */
  readonly channelFor: (name: string) => ChannelCredentials;
  readonly servername?: string;
}

/** Many servers and proxies refuse more than 8 KiB of headers. */
const TOKEN_MAX_CHARS = 4_096;
const TOKEN = /^[!-~]+$/;
const TLS_OPTIONS = ['ca', 'cert', 'key', 'servername'];

/**
 * Checks at once what is given as a value, and returns what gives each connection its proof. That rejects with
 * `UNAUTHENTICATED` if a function fails, or returns something bad.
 */
export function prover({ token, tls }: Credentials): () => Proof | Promise<Proof> {
  const fixed = {
    metadata: token === undefined || typeof token === 'function' ? new Metadata() : bearer(token),
    ...(tls === undefined || tls === false || typeof tls === 'function'
      ? { channelFor: () => credentials.createInsecure() }
      : secure(tls === true ? {} : tls)),
  };
  if (typeof token !== 'function' && typeof tls !== 'function') return () => fixed;
  return async () => ({
    ...fixed,
    ...(typeof token === 'function' && { metadata: await obtain('token', token, bearer) }),
    ...(typeof tls === 'function' && (await obtain('tls', tls, secure))),
  });
}

async function obtain<T, R>(option: string, get: () => T | Promise<T>, use: (value: T) => R): Promise<R> {
  try {
    return use(await get());
  } catch (cause) {
    throw new TercetError('UNAUTHENTICATED', `The function given as ${option} failed: ${messageOf(cause)}`, { cause });
  }
}

function bearer(given: unknown): Metadata {
  const token = typeof given === 'string' ? given.trim() : '';
  if (token.length > TOKEN_MAX_CHARS || !TOKEN.test(token)) {
    throw bad(`The token must be a string of 1 to ${TOKEN_MAX_CHARS} printable ASCII characters, with no spaces.`);
  }
  const metadata = new Metadata();
  metadata.set('authorization', `Bearer ${token}`);
  return metadata;
}

function secure(tls: TlsOptions): Omit<Proof, 'metadata'> {
  if (typeof tls !== 'object' || tls === null || ArrayBuffer.isView(tls)) {
    throw bad('tls must be true, or an object such as { ca, cert, key }.');
  }
  for (const name of Object.keys(tls)) checkOptionName('tls', name, TLS_OPTIONS);
  const { servername } = tls;
  if (servername !== undefined) checkName('tls.servername', servername, 253);
  const [ca, key, cert] = [pemOf(tls, 'ca'), pemOf(tls, 'key'), pemOf(tls, 'cert')];
  if (!key !== !cert) throw bad('Mutual TLS needs both tls.cert and tls.key. Give the other too.');
  const channelFor = (name: string): ChannelCredentials =>
    credentials.createSsl(ca, key, cert, { checkServerIdentity: (_, shown) => checkServerIdentity(name, shown) });
  try {
    channelFor('');
    return { channelFor, servername };
  } catch (cause) {
    throw bad(`tls cannot be used (${messageOf(cause)}). Check that the key is the certificate's, and not encrypted.`);
  }
}

function pemOf(tls: TlsOptions, name: 'ca' | 'cert' | 'key'): Buffer | undefined {
  const given = tls[name];
  if (given === undefined) return undefined;
  const pem = typeof given === 'string' || given instanceof Uint8Array ? Buffer.from(given) : undefined;
  // Node would pass over an authority that is not PEM, and then blame the coordinator's certificate.
  if (!pem?.includes('-----BEGIN ')) throw bad(`tls.${name} is not PEM. Give the file's contents, not its path.`);
  return pem;
}

function bad(message: string): TercetError {
  return new TercetError('INVALID_ARGUMENT', message);
}
