// Everything on the admin address but the probes.
import type { IncomingMessage } from 'node:http';
import type { AdminBackend, RecordRefusal } from '../../../admin-api/contract.js';
import type { Environment } from '../../../kit/environment.js';
import type { Authenticator } from '../security/tokens.js';
import { answerRoute, matchRoute } from './api.js';
import { loadConsole } from './console-files.js';
import { checkHost, checkSameOrigin, hostAllowList, identify } from './guards.js';
import { openApiDocument } from './openapi.js';
import { jsonReply, Refusal, type HttpReply, requireMethod } from './replies.js';
import { WorkLimit } from './work-limit.js';

/** A console's page makes two or three requests at once. */
const CONCURRENCY_MAX = 16;

/** Far beyond any query of a healthy log. */
const WORK_TIMEOUT_MS = 15_000;

export interface SiteOptions {
  /** Serves the API and `/openapi.json`. */
  readonly backend?: AdminBackend;
  readonly recordRefusal?: RecordRefusal;
  /** Without them, whoever reaches the address is an operator. */
  readonly tokens?: Authenticator;
  /** Serves `/metrics`, to either role. */
  readonly metrics?: () => Promise<{ contentType: string; body: string }>;
  /** The console's files, which hold no data and need no token. */
  readonly consoleDirectory?: string;
  /** The names to answer to, besides `localhost` and IP literals. */
  readonly allowedHosts?: readonly string[];
  readonly concurrencyMax?: number;
  readonly workTimeoutMs?: number;
}

export type Site = (request: IncomingMessage, path: string, query: string) => Promise<HttpReply>;

export async function createSite(ownHost: string, options: SiteOptions, { clock, logger }: Environment): Promise<Site> {
  const { backend, recordRefusal, tokens, metrics, consoleDirectory, allowedHosts = [] } = options;
  const { concurrencyMax = CONCURRENCY_MAX, workTimeoutMs = WORK_TIMEOUT_MS } = options;
  const publicHosts = hostAllowList(allowedHosts);
  const hosts = hostAllowList(['localhost', ownHost, ...allowedHosts]);
  const limit = new WorkLimit(clock, concurrencyMax, workTimeoutMs);
  // A limit of their own keeps the metrics coming when a slow log has filled the other.
  const metricsLimit = new WorkLimit(clock, concurrencyMax, workTimeoutMs);
  const files = consoleDirectory === undefined ? undefined : await loadConsole(consoleDirectory, logger);
  let description: HttpReply | undefined;

  return async (request, path, query) => {
    checkHost(request, hosts);

    const match = matchRoute(path);
    if (backend && match)
      return answerRoute({ backend, tokens, limit, recordRefusal, publicHosts }, match, request, query);

    if (metrics && path === '/metrics') {
      checkSameOrigin(request, publicHosts);
      identify(request, tokens, 'read-only');
      requireMethod(request, 'GET');
      return { status: 200, ...(await metricsLimit.run('read', metrics)) };
    }

    // A link to these can come from any site.
    const file =
      backend && path === '/openapi.json' ? (description ??= jsonReply(openApiDocument())) : files?.get(path);
    if (!file) {
      const hint = backend ? '/openapi.json lists the routes' : 'try /healthz or /readyz';
      throw new Refusal(404, 'INVALID_ARGUMENT', `There is no such path: ${hint}.`);
    }
    requireMethod(request, 'GET');
    return file;
  };
}
