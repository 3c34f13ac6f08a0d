// Where a redirect may take the transaction's header. None is followed without it: the target would commit alone.
import { invalid } from '../../kit/checks.js';
import type { Logger } from '../../kit/environment.js';

/** These three are those of the Fetch standard. */
const REDIRECT_STATUSES = [301, 302, 303, 307, 308];
const REDIRECTS_MAX = 20;
const BODY_HEADERS = ['content-encoding', 'content-language', 'content-location', 'content-type', 'content-length'];
/** Node's fetch gives these to no other origin. */
const ORIGIN_HEADERS = ['authorization', 'proxy-authorization', 'cookie', 'host'];

/** A server chooses where it redirects to, so what is remembered of that needs a bound. */
const WARNINGS_MAX = 100;

type Target = string | URL | Request;
type Options = RequestInit & { headers: Headers };

/** Its message ends a sentence about the call. */
export class RedirectRefused extends Error {}

export class Redirects {
  readonly #allowed: ReadonlySet<string> | undefined;
  readonly #logger: Logger;
  readonly #warnedOf = new Set<string>();

  constructor(origins: readonly string[] | undefined, logger: Logger) {
    const isList: boolean = origins === undefined || Array.isArray(origins);
    if (!isList) throw invalid('redirectOrigins', typeof origins, 'an array of origins');
    this.#allowed = origins && new Set(Array.from(origins, parseOrigin));
    this.#logger = logger;
  }

  /** `fetch`, for a request that has the header. */
  async fetch(input: Target, init: Options): Promise<Response> {
    const mode = init.redirect ?? (input instanceof Request ? input.redirect : 'follow');
    if (this.#allowed && mode === 'follow') return follow(input, init, this.#allowed);
    const response = await fetch(input, init);
    if (response.redirected) this.#warnIfElsewhere(urlOf(input).origin, new URL(response.url).origin);
    return response;
  }

  #warnIfElsewhere(from: string, to: string): void {
    if (from === to || this.#warnedOf.has(to) || this.#warnedOf.size >= WARNINGS_MAX) return;
    this.#warnedOf.add(to);
    this.#logger.warn(
      { from, to },
      "tercet.fetch followed a redirect to another origin, which can now take part in the transaction. List the origins that may in new Tercet()'s option redirectOrigins",
    );
  }
}

/** Does what `fetch` does with redirects, which it offers no way to check one by one. */
async function follow(input: Target, init: Options, allowed: ReadonlySet<string>): Promise<Response> {
  const request = input instanceof Request ? input : undefined;
  // Sending a Request uses up its body.
  const spare = init.body == null && request?.body ? request.clone() : undefined;
  let response = await fetch(input, { ...init, redirect: 'manual' });
  const first = urlOf(input);
  const headers = new Headers(init.headers);
  let method = init.method ?? request?.method ?? 'GET';
  let body = spare ?? init.body;
  for (let url = first, redirects = 0; ; redirects++) {
    const { status } = response;
    const location = REDIRECT_STATUSES.includes(status) ? response.headers.get('location') : null;
    if (location === null)
      return redirects > 0 ? Object.defineProperty(response, 'redirected', { value: true }) : response;
    await response.body?.cancel();
    const next = resolve(location, url);
    if (next.origin !== first.origin && !allowed.has(next.origin)) {
      throw new RedirectRefused(
        `it was redirected to ${next.origin}, which is not in redirectOrigins. List it there if it takes part in transactions.`,
      );
    }
    if (redirects === REDIRECTS_MAX) throw new RedirectRefused(`it was redirected more than ${REDIRECTS_MAX} times.`);
    if (status !== 303 && Symbol.asyncIterator in Object(body)) {
      throw new RedirectRefused('it was redirected, and a body that is a stream cannot be sent again.');
    }
    if (becomesGet(status, method.toUpperCase())) {
      [method, body] = ['GET', undefined];
      for (const name of BODY_HEADERS) headers.delete(name);
    }
    if (next.origin !== url.origin) for (const name of ORIGIN_HEADERS) headers.delete(name);
    if (body instanceof Request) body = await body.arrayBuffer();
    url = next;
    response = await fetch(url, { ...init, method, headers, body, redirect: 'manual' });
  }
}

function becomesGet(status: number, method: string): boolean {
  return status === 303 ? method !== 'GET' && method !== 'HEAD' : status < 303 && method === 'POST';
}

function resolve(location: string, base: URL): URL {
  // A header is read byte by byte, and servers write this one in UTF-8.
  const text = Buffer.from(location, 'latin1').toString();
  const url = URL.canParse(text, base.href) ? new URL(text, base) : undefined;
  if (url && isHttp(url)) return url;
  throw new RedirectRefused('it was redirected to a location that is not an HTTP URL.');
}

function parseOrigin(origin: unknown): string {
  const url = typeof origin === 'string' && !origin.includes('*') && URL.canParse(origin) ? new URL(origin) : undefined;
  if (url && isHttp(url) && url.href === `${url.origin}/`) return url.origin;
  // A URL may hold a password or a token.
  const shown = typeof origin === 'string' ? origin.replace(/^.*@|[?#].*$/gs, '…') : typeof origin;
  throw invalid('Each of redirectOrigins', shown, 'an origin such as "https://bank-b:8443", with no path or wildcard');
}

function isHttp({ protocol }: URL): boolean {
  return protocol === 'http:' || protocol === 'https:';
}

function urlOf(input: Target): URL {
  return new URL(input instanceof Request ? input.url : input);
}
