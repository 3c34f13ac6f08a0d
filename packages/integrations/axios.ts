import type { AxiosAdapter, AxiosError, AxiosInstance, AxiosResponse, InternalAxiosRequestConfig } from 'axios';
import { invalid } from '../kit/checks.js';
import { TercetError } from '../kit/errors.js';
import { HEADER_NAME } from '../model/header.js';
import { atDeadline, checkOptionNames, internalsOf, type Tercet, withoutSecrets } from '../service/extension.js';
import { checkTercet, keepContext, type Runner } from './web/context.js';
import { checkNames, hostMatcher } from './web/hosts.js';

type Config = InternalAxiosRequestConfig;

/** The options of `interceptCalls`. */
export interface InterceptCallsOptions {
  /** Who gets the header: `name`, for any port, or `name:port`. */
  hosts: readonly string[];
}

/** The adapters made here, each with the way into its request's scope. A retry's config carries one already. */
const scopeOfAdapter = new WeakMap<object, Runner>();
const intercepted = new WeakSet<object>();
/** Axios rewrites the `response` of what an adapter throws, so a typed refusal takes its error's place only afterwards. */
const refusalOf = new WeakMap<object, Error>();

/**
 * Makes each request of `instance` to one of `hosts` one `tercet.call`, and returns the instance. A request that fails,
 * or gets a status of 400 or more, poisons the scope whatever `validateStatus` says, so a retry is refused with
 * `TRANSACTION_CANCELLED`. It gives up at the transaction's deadline. No other host gets the header, even by a redirect.
 *
 * @throws `INVALID_ARGUMENT` if `hosts` is not a list of hosts, or the instance has been given here before.
 * @example
 * const http = interceptCalls(tercet, axios.create({ timeout: 5_000 }), { hosts: ['bank-b'] });
 * await tercet.transaction(() => http.post('http://bank-b/credits', move));
 */
export function interceptCalls<Tx, Instance extends AnyAxios>(
  tercet: Tercet<Tx>,
  instance: Instance,
  options: InterceptCallsOptions,
): Instance {
  checkTercet(tercet);
  checkOptionNames('interceptCalls()', options, ['hosts']);
  checkNames('hosts', options.hosts);
  const isNamed = hostMatcher(options.hosts);
  const axios = claim(instance);
  const bare = bareCopyOf(axios);

  async function send(config: Config, adapter: Config['adapter']): Promise<AxiosResponse> {
    // A header that was copied from an incoming request names another call.
    config.headers.delete(HEADER_NAME);
    const url = bare.getUri(config);
    if (!isNamed(url)) return dispatch(bare, config, { adapter });
    const what = (): string => `${config.method?.toUpperCase()} ${withoutSecrets(url)}`;
    let response: AxiosResponse | undefined;
    try {
      return await tercet.call(async (added) => {
        const deadline = new AbortController();
        atDeadline(internalsOf(tercet).service, what, (error) => deadline.abort(error));
        const changes = HEADER_NAME in added && {
          ...carrying(added, config, isNamed),
          signal: eitherOf(deadline.signal, config.signal),
        };
        response = await dispatch(bare, config, { adapter, ...changes }).catch((error: unknown) => {
          // Axios would say only "canceled".
          deadline.signal.throwIfAborted();
          throw error;
        });
        if (response.status < 400) return response;
        const message = `${what()} answered ${response.status}.`;
        throw new TercetError('CALL_FAILED', message, { transactionId: tercet.transactionId });
      });
    } catch (error) {
      // The scope is poisoned, and `validateStatus` has still let the response through.
      if (response) return response;
      const cause = (error as Error | undefined)?.cause as AxiosError | undefined;
      if (cause?.config !== config || !internalsOf(tercet).service.refusals.has(error)) throw error;
      refusalOf.set(cause, error as Error);
      throw cause;
    }
  }

  // At the adapter the URL is final, and no other interceptor can hide a failure.
  function wrapAdapter(config: Config): Config {
    const { adapter } = config;
    if (scopeOfAdapter.has(adapter as object)) return config;
    // A retry may be sent from a queue, in another request's context.
    const inScope: Runner = tercet.transactionId === undefined ? (work) => work() : keepContext(tercet);
    const wrapper: AxiosAdapter = (final) => inScope(() => send(final, adapter));
    scopeOfAdapter.set(wrapper, inScope);
    return Object.assign(config, { adapter: wrapper });
  }

  // Axios also fails requests on either side of the adapter, as for a signal that was aborted already.
  async function poison(error: AxiosError | undefined): Promise<never> {
    const inScope = scopeOfAdapter.get(error?.config?.adapter as object);
    const failedCall = (): Promise<never> => tercet.call(() => Promise.reject(error as Error));
    if (inScope && isNamed(bare.getUri(error?.config))) await inScope(failedCall).catch(() => {});
    throw refusalOf.get(error as object) ?? (error as Error);
  }

  // Not `synchronous`: older releases then skip the response interceptors when dispatch throws.
  axios.interceptors.request.use(wrapAdapter);
  axios.interceptors.response.use(null, poison);
  return instance;
}

/** Loose, because axios declares its types twice, for `import` and for `require`. */
interface AnyAxios {
  interceptors: { request: object; response: object };
}

function claim(instance: AnyAxios): AxiosInstance {
  if (typeof (instance as Partial<AxiosInstance> | undefined)?.create !== 'function') {
    throw invalid('The second argument', instance, 'what axios.create() returns');
  }
  if (intercepted.has(instance)) {
    const message =
      'This axios instance has its calls intercepted already. Name all the hosts in one interceptCalls().';
    throw new TercetError('INVALID_ARGUMENT', message);
  }
  intercepted.add(instance);
  return instance as AxiosInstance;
}

/** Reaches the adapters of the application's own axios. An import could load a second copy, with other error classes. */
function bareCopyOf(instance: AxiosInstance): AxiosInstance {
  const bare = instance.create();
  for (const name of Object.keys(bare.defaults)) Reflect.deleteProperty(bare.defaults, name);
  return bare;
}

/** The outcome shows the caller's `config`, which has no header for a retry or a log to copy. */
async function dispatch(bare: AxiosInstance, config: Config, changes: Partial<Config>): Promise<AxiosResponse> {
  try {
    const response = await bare.request({ ...config, transformRequest: [], transformResponse: [], ...changes });
    return Object.assign(response, { config });
  } catch (error) {
    const failure = error as AxiosError | undefined;
    if (failure?.config) failure.config = config;
    if (failure?.response) failure.response.config = config;
    throw error;
  }
}

function carrying(added: Record<string, string>, config: Config, isNamed: (url: string) => boolean): Partial<Config> {
  return {
    headers: config.headers.concat(added),
    beforeRedirect(next, ...details) {
      config.beforeRedirect?.(next, ...details);
      if (!isNamed(String(next.href))) Reflect.deleteProperty(next.headers as object, HEADER_NAME);
    },
    // The fetch adapter has no such hook, so it must not follow.
    fetchOptions: { ...config.fetchOptions, redirect: 'manual' },
  };
}

function eitherOf(deadline: AbortSignal, own: Config['signal']): AbortSignal {
  if (!own) return deadline;
  if (own instanceof AbortSignal) return AbortSignal.any([own, deadline]);
  // Axios also takes a polyfill's signal. It has refused one that was aborted already.
  const native = new AbortController();
  own.addEventListener?.('abort', () => native.abort());
  return AbortSignal.any([native.signal, deadline]);
}
