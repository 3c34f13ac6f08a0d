// Who may ask. The first two guards protect a coordinator with no tokens from the web pages that its operator visits.
import type { IncomingMessage } from 'node:http';
import { isIPv4, isIPv6 } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { ANONYMOUS, type Identity, type Role } from '../../../admin-api/contract.js';
import { invalid, quote } from '../../../kit/checks.js';
import { type Authenticator, bearerToken } from '../security/tokens.js';
import { Refusal } from './replies.js';

const HOST_HEADER = /^(?:\[([^\]]+)\]|([\w.-]+))(?::\d{1,5})?$/;
const HOST_NAME = /^[\w.-]{1,253}$/;

function canonical(name: string): string {
  return name.toLowerCase().replace(/\.$/, '');
}

export function hostAllowList(names: readonly string[]): ReadonlySet<string> {
  for (const name of names) {
    if (HOST_NAME.test(name) || isIPv6(name)) continue;
    throw invalid('An allowed host', name, 'a name such as tercet.example.com, with no scheme, port or wildcard');
  }
  return new Set(names.map(canonical));
}

/** A page can point its own name at this address, and so become same-origin. It cannot do that with an IP literal. */
export function checkHost({ headers: { host = '' } }: IncomingMessage, allowed: ReadonlySet<string>): void {
  const [, ipv6 = '', name = ''] = HOST_HEADER.exec(host) ?? [];
  if (isIPv6(ipv6) || isIPv4(name) || (name !== '' && allowed.has(canonical(name)))) return;
  throw new Refusal(
    403,
    'PERMISSION_DENIED',
    `This coordinator does not answer to ${quote(host)}. Use its IP address, or add the name to its allowed hosts.`,
  );
}

/**
 * Browsers set these headers, and no page can change them. Other clients send neither. A proxy may have replaced `Host`,
 * so a page on one of the names that the operator has allowed is this coordinator's too.
 */
export function checkSameOrigin({ headers }: IncomingMessage, publicHosts: ReadonlySet<string>): void {
  const { origin, host, 'sec-fetch-site': site } = headers;
  const isOwnSite = site === undefined || site === 'same-origin' || site === 'none';
  const isPublic = origin !== undefined && URL.canParse(origin) && publicHosts.has(canonical(new URL(origin).hostname));
  if (isOwnSite && (origin === undefined || isPublic || isOriginOf(origin, host))) return;
  throw new Refusal(
    403,
    'PERMISSION_DENIED',
    'Requests from other web pages are refused. If a proxy serves the console, add its name to the allowed hosts.',
  );
}

/** The scheme is the origin's own, since a proxy may have ended TLS. */
function isOriginOf(origin: string, host = ''): boolean {
  const scheme = /^https?:\/\//.exec(origin)?.[0];
  return scheme !== undefined && URL.canParse(scheme + host) && new URL(scheme + host).origin === origin;
}

export function checkClientCertificate(request: IncomingMessage): void {
  const socket = request.socket as TLSSocket;
  // Node calls a resumed TLS 1.3 session authorized even if it began with no certificate.
  if (socket.authorized && socket.getPeerCertificate()?.raw) return;
  throw new Refusal(403, 'UNAUTHENTICATED', "This needs a client certificate from the coordinator's client CA.");
}

/** Refuses whoever has no role at all. */
export function identify({ headers }: IncomingMessage, tokens: Authenticator | undefined, needed: Role): Identity {
  if (!tokens) return { name: ANONYMOUS, role: 'operator', authenticated: false };

  const token = bearerToken(headers.authorization);
  const principal = token === undefined ? undefined : tokens.authenticate(token);
  if (!principal) {
    const problem =
      token === undefined
        ? 'This needs a token. Send it as "Authorization: Bearer TOKEN".'
        : "This token is not in the coordinator's tokens file.";
    throw new Refusal(401, 'UNAUTHENTICATED', problem, { 'www-authenticate': 'Bearer realm="tercet"' });
  }

  const { name, role } = principal;
  if (role === undefined) throw denial(name, "a service's", needed);
  return { name, role, authenticated: true };
}

export function refusalFor({ name, role }: Identity, needed: Role): Refusal | undefined {
  return role === 'operator' || role === needed ? undefined : denial(name, role, needed);
}

function denial(name: string, held: string, needed: Role): Refusal {
  return new Refusal(
    403,
    'PERMISSION_DENIED',
    `The token ${quote(name)} is ${held}, and this needs the role ${needed}.`,
  );
}
