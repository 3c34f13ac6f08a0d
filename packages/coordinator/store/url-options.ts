// Sorts the options of a database's URL, since both drivers pass over any that they do not know.
import { isTlsOption, type Refuse, type TlsRequest, tlsRequestOf, type UrlOption } from './url-tls.js';

export interface ServerTarget {
  /** With only the options that the driver reads. It holds the password: only a driver may see it. */
  readonly url: string;
  /** The same for each further host of a list. */
  readonly otherUrls?: readonly string[];
  readonly tls: TlsRequest | undefined;
  /** What the URL asks for and does not get. Each ends a sentence about the URL. */
  readonly shortfalls: readonly string[];
}

/** Those that the driver reads and the log does not need to set itself. */
const DRIVER_OPTIONS = {
  mysql: [
    ...['socketPath', 'localAddress', 'connectTimeout', 'connectAttributes', 'compress', 'maxAllowedPacket'],
    ...['enableKeepAlive', 'keepAliveInitialDelay', 'disableEval', 'debug'],
    ...['password1', 'password2', 'password3', 'passwordSha1'],
    ...['insecureAuth', 'enableCleartextPlugin', 'allowPublicKeyRetrieval', 'serverPublicKey'],
  ],
  postgres: [
    ...['host', 'port', 'user', 'password', 'options', 'application_name', 'fallback_application_name'],
    'connect_timeout',
    ...['client_encoding', 'statement_timeout', 'lock_timeout', 'idle_in_transaction_session_timeout', 'query_timeout'],
  ],
};

/** As Tercet always does. */
const ASKS_FOR_PRIMARY = /^target_session_attrs=(read-write|primary)$/;

export function serverTargetOf(engine: keyof typeof DRIVER_OPTIONS, url: URL, refuse: Refuse): ServerTarget {
  const options = optionsOf(url);
  if (/[?;][\w-]*(ssl|tls)[\w-]*=/i.test(url.search.slice(1).replaceAll('&amp;', '&'))) {
    throw refuse(
      'has a TLS option inside the value of another',
      'Write one ? and then the options, with & between them.',
    );
  }
  const others = options.filter(({ name }) => !DRIVER_OPTIONS[engine].includes(name));
  const tlsOptions = others.filter(({ name }) => isTlsOption(name));
  const tls = tlsRequestOf(engine, tlsOptions, refuse);
  const ignored = others.filter((option) => !tlsOptions.includes(option) && !ASKS_FOR_PRIMARY.test(option.text));
  const forDriver = new URL(url);
  forDriver.search = options.flatMap((option) => (others.includes(option) ? [] : option.text)).join('&');
  const shortfalls = ignored.map(({ label }) => `has ${label}, which Tercet does not use. It is ignored.`);
  return { url: forDriver.href, tls, shortfalls: [...shortfalls, ...(tls ? tlsShortfalls(tls) : [])] };
}

function optionsOf(url: URL): (UrlOption & { text: string })[] {
  const texts = url.search.slice(1).split('&').filter(Boolean);
  return [...url.searchParams].map(([name, value], index, all) => {
    // What follows a password may be the rest of it, after an & that was not encoded.
    const mayBeSecret = all.slice(0, index).some(([earlier]) => /pass|pwd|secret|token/i.test(earlier));
    const label = mayBeSecret ? `option number ${index + 1}` : JSON.stringify(name.replace(/[^\w.[\]-].*/s, '...'));
    return { name: name.trim(), value, label, text: texts[index] ?? '' };
  });
}

function tlsShortfalls({ level, files, inline, profile, bindsChannel }: TlsRequest): string[] {
  const shortfalls: string[] = [];
  if (level === 'verifyCa' && !files.has('ca') && !inline.ca && !profile) {
    shortfalls.push(
      "accepts any public authority's certificate for any host. Add sslmode=verify-full to check the host.",
    );
  }
  if (bindsChannel && level !== 'verifyHost') {
    shortfalls.push(
      'requires channel binding, which Tercet cannot enforce. Use sslmode=verify-full to check the server.',
    );
  }
  return shortfalls;
}
