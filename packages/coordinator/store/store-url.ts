import { TercetError } from '../../kit/errors.js';
import { type ServerTarget, serverTargetOf } from './url-options.js';

export interface SqliteStore {
  readonly engine: 'sqlite';
  readonly path: string;
  readonly label: string;
}

export interface ServerStore extends ServerTarget {
  readonly engine: 'mysql' | 'postgres';
  readonly label: string;
}

const SERVER_SCHEMES = new Map<string, ServerStore['engine']>([
  ['mysql', 'mysql'],
  ['mariadb', 'mysql'],
  ['postgres', 'postgres'],
  ['postgresql', 'postgres'],
]);

const NO_HOST = 'no-host.invalid';

const FORMS =
  'Use sqlite:PATH, mysql://USER:PASSWORD@HOST:PORT/DATABASE or postgres://USER:PASSWORD@HOST:PORT/DATABASE.';
const ENCODING = 'Check the host and port, and percent-encode any of @ / ? # % in the user, password and options.';

/** Its errors never quote the URL, since in a malformed one the password could be anywhere. */
export function parseStoreUrl(storeUrl: string): SqliteStore | ServerStore {
  const [, scheme = '', rest = ''] = /^([a-z]+):(.*)$/is.exec(String(storeUrl).trim()) ?? [];
  if (scheme.toLowerCase() === 'sqlite') return sqliteStore(rest);
  const engine = SERVER_SCHEMES.get(scheme.toLowerCase());
  if (!engine || !rest.startsWith('//')) throw invalid('does not start with sqlite:, mysql:// or postgres://', FORMS);
  const urls = (engine === 'postgres' ? oneForEachHost(rest) : [rest]).map((each) => readUrl(`${scheme}:${each}`));
  const [url] = urls;
  if (!url || !urls.every((each) => each !== undefined)) throw invalid('is malformed', ENCODING);
  if (url.pathname.length <= 1) throw invalid('names no database', FORMS);
  // Options are left out of the label, because passwords and keys can be given there too.
  const hosts = urls.map(({ host }) => host.replace(NO_HOST, '')).join();
  const label = `${url.protocol}//${url.username && `${url.username}@`}${hosts}${url.pathname}`;
  if (['host', 'port'].some((name) => url.searchParams.get(name)?.includes(','))) {
    throw invalid(
      'lists hosts or ports among its options',
      'List them as in postgres://USER@HOST:PORT,HOST:PORT/DATABASE.',
    );
  }
  // Beside a port, pg needs some host, which the option of that name then replaces.
  const forDriver = (each: URL): string =>
    serverTargetOf(engine, each, invalid).url.replace(NO_HOST, each.port ? 'localhost' : '');
  const otherUrls = urls.slice(1).map(forDriver);
  return { engine, label, ...serverTargetOf(engine, url, invalid), url: forDriver(url), otherUrls };
}

/** libpq's URLs may list several hosts, or have a user and no host, for a socket. No other parser takes either. */
function oneForEachHost(rest: string): string[] {
  const [, user = '', hosts = '', after = ''] = /^\/\/([^/?]*@)?([^/?]*)(.*)$/s.exec(rest) ?? [];
  return hosts.split(',').map((host) => `//${user}${host.replace(/^(?=:|$)/, NO_HOST)}${after}`);
}

/** What the URL asks for and does not get. */
export function urlWarnings(storeUrl: string): string[] {
  const store = parseStoreUrl(storeUrl);
  return store.engine === 'sqlite' ? [] : store.shortfalls.map((shortfall) => `The URL of ${store.label} ${shortfall}`);
}

/** The URL without its password and options, for messages. Never throws. */
export function describeStore(storeUrl: string): string {
  try {
    return parseStoreUrl(storeUrl).label;
  } catch {
    return 'an invalid store URL';
  }
}

function sqliteStore(path: string): SqliteStore {
  if (path === '' || /^\/\/(?!\/)/.test(path)) {
    throw invalid('names no SQLite file', 'Put the path straight after the colon, as in sqlite:tercet.db.');
  }
  return { engine: 'sqlite', path: path.replace(/^\/\/\//, '/'), label: `sqlite:${path}` };
}

function readUrl(text: string): URL | undefined {
  try {
    const url = new URL(text);
    [url.username, url.password, url.pathname].forEach(decodeURIComponent);
    // An unencoded / ? or # in a password ends the host early, and leaves the rest of the password after it.
    return text.includes('#') || (url.pathname + url.search).includes('@') ? undefined : url;
  } catch {
    return undefined;
  }
}

function invalid(fault: string, remedy: string): TercetError {
  return new TercetError('INVALID_ARGUMENT', `The store URL ${fault}. ${remedy}`);
}
