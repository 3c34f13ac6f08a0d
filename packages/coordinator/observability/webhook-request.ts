// One signed POST. Nothing that this throws or returns holds the URL's path, query or password.
import { createHmac } from 'node:crypto';
import { unescape } from 'node:querystring';
import { TercetError } from '../../kit/errors.js';

/** Shorter ones can be guessed from a single signed request. */
const SECRET_MIN_CHARS = 20;

export interface WebhookOptions {
  /** A user and password in it are sent as basic authentication. */
  readonly url: string;
  readonly secret: string;
  readonly isStandard?: boolean;
}

export interface Endpoint {
  readonly url: URL;
  readonly secret: Buffer;
  readonly headers: Readonly<Record<string, string>>;
}

export function endpointOf({ url: text, secret, isStandard }: WebhookOptions): Endpoint {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url?.protocol !== 'http:' && url?.protocol !== 'https:') {
    throw new TercetError('INVALID_ARGUMENT', "The webhook's URL must be a whole http:// or https:// URL.");
  }
  if (typeof secret !== 'string' || secret.length < SECRET_MIN_CHARS) {
    const message = `The webhook needs a secret of at least ${SECRET_MIN_CHARS} characters, to sign its requests with.`;
    throw new TercetError('INVALID_ARGUMENT', message);
  }
  const headers: Record<string, string> = { 'content-type': 'application/json' };
  if (url.username || url.password) {
    headers.authorization = `Basic ${Buffer.from(unescape(`${url.username}:${url.password}`)).toString('base64')}`;
    url.username = url.password = '';
  }
  return { url, secret: isStandard ? standardKeyOf(secret) : Buffer.from(secret), headers };
}

function standardKeyOf(secret: string): Buffer {
  const [, base64] = /^whsec_([A-Za-z0-9+/]{32,}={0,2})$/.exec(secret) ?? [];
  if (base64) return Buffer.from(base64, 'base64');
  const message = 'With standardWebhooks, the secret must be whsec_ and at least 24 bytes in base64.';
  throw new TercetError('INVALID_ARGUMENT', message);
}

/** Resolves to what went wrong, if anything did. */
export async function post(
  { url, secret, headers }: Endpoint,
  { id, body }: { id: string; body: string },
  nowMs: number,
  signal: AbortSignal,
): Promise<string | undefined> {
  const timestamp = String(Math.floor(nowMs / 1000));
  const signature = createHmac('sha256', secret).update(`${id}.${timestamp}.${body}`).digest('base64');
  const signed = { 'webhook-id': id, 'webhook-timestamp': timestamp, 'webhook-signature': `v1,${signature}` };
  try {
    const response = await fetch(url, {
      method: 'POST',
      headers: { ...headers, ...signed },
      body,
      redirect: 'manual',
      signal,
    });
    await response.body?.cancel().catch(() => {});
    return response.ok ? undefined : `status ${response.status}`;
  } catch (error) {
    if (signal.aborted) return 'no answer in time';
    // A message could quote the URL.
    return (error as { cause?: { code?: string } }).cause?.code ?? 'the request could not be made';
  }
}
