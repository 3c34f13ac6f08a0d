import {
  InterceptingCall,
  type InterceptingListener,
  type Interceptor,
  type InterceptorOptions,
  Metadata,
  status,
  type StatusObject,
} from '@grpc/grpc-js';
import { HEADER_NAME } from '../../model/header.js';
import { atDeadline, checkOptionNames, internalsOf, type Tercet } from '../../service/extension.js';
import { checkTercet, keepContext, type Runner } from './context.js';
import { failureOf, statusFor } from './grpc-server.js';
import { checkNames, hostMatcher } from './hosts.js';

/** What precedes the host in a target, such as `dns:` or `dns://resolver/`. */
const HOST_SCHEME = /^(dns|ipv4|ipv6):(\/\/[^/]*\/|\/)?/;
const HOSTLESS_TARGET = /^(unix|xds):\D/;
/** A timer can fire this much before the wall clock says that it is due. */
const TIMER_ERROR_MS = 2;

/** The options of `callInterceptor`. */
export interface CallInterceptorOptions {
  /** Who gets the header: `name`, for any port, or `name:port`. Give a `unix:` or `xds:` target whole. */
  hosts: readonly string[];
}

/**
 * A client interceptor that makes each call to one of `hosts`, streaming or not, one `tercet.call`. It ends with its
 * status, and any but `OK` poisons the scope. A call that the scope refuses is not sent, and ends with `ABORTED`.
 * One that is open at the transaction's deadline ends with `DEADLINE_EXCEEDED`.
 * Callbacks and stream events run in the scope that made the call.
 *
 * @throws `INVALID_ARGUMENT` if `hosts` is not a list of hosts.
 * @example
 * new BankClient('bank-b:50051', credentials, { interceptors: [callInterceptor(tercet, { hosts: ['bank-b'] })] });
 */
export function callInterceptor<Tx>(tercet: Tercet<Tx>, options: CallInterceptorOptions): Interceptor {
  checkTercet(tercet);
  checkOptionNames('callInterceptor()', options, ['hosts']);
  const isNamed = targetMatcher(options.hosts);

  return (callOptions, nextCall) => {
    const call = nextCall(callOptions);
    let isCancelled = false;
    return new InterceptingCall(call, {
      cancel(next) {
        isCancelled = true;
        next();
      },
      start(given, callersListener, next) {
        // A channel's events come in the async context of whichever transaction happened to open it.
        const listener = listenerIn(keepContext(tercet), callersListener);
        const metadata = given.clone();
        // A header that was copied from an incoming call names another call.
        metadata.remove(HEADER_NAME);
        // Until a call starts, its peer is its channel's target.
        if (!isNamed(call.getPeer())) return next(metadata, listener);

        let received: StatusObject | undefined;
        const send = async (headers: Record<string, string>): Promise<StatusObject> => {
          for (const [name, value] of Object.entries(headers)) metadata.set(name, value);
          const { path } = callOptions.method_definition;
          let late: Error | undefined;
          atDeadline(
            internalsOf(tercet).service,
            () => path,
            (error) => {
              if (received) return;
              late = error;
              call.cancelWithStatus(status.DEADLINE_EXCEEDED, error.message);
            },
          );
          received =
            endedUnsent(callOptions, isCancelled) ??
            (await new Promise<StatusObject>((onReceiveStatus) => next(metadata, { ...listener, onReceiveStatus })));
          if (received.code !== status.OK) throw late ?? failureOf(path, received);
          return received;
        };
        const refusal = (error: Error): StatusObject => {
          const { code, details } = statusFor(error);
          call.cancelWithStatus(code, details);
          return { code, details, metadata: new Metadata() };
        };
        // The caller hears last, or its scope could end with this call still running.
        void tercet
          .call(send)
          .catch((error: Error) => (received ? withRefusal(tercet, received, error) : refusal(error)))
          .then((ending) => process.nextTick(() => listener.onReceiveStatus(ending)));
      },
    });
  };
}

/**
 * gRPC makes the caller's error by assigning the status to a new `Error`, so a typed refusal's class goes in as
 * `__proto__`. The status's own `code`, `details` and `metadata` stand, and `cause` is the refusal whole.
 */
function withRefusal<Tx>(
  tercet: Tercet<Tx>,
  received: StatusObject,
  error: Error & { reason?: unknown },
): StatusObject {
  if (!internalsOf(tercet).service.refusals.has(error))
    return { ...received, ...(!!error.reason && { reason: error.reason }) };
  const prototype: unknown = Object.getPrototypeOf(error);
  const asError = { ...error, message: error.message, cause: error, ['__proto__']: prototype };
  return { ...asError, ...received };
}

/** A transaction's first call waits for the log, and gRPC gives no status to a call that ends before it has started. */
function endedUnsent(
  { deadline = Infinity, parent }: InterceptorOptions,
  isCancelled: boolean,
): StatusObject | undefined {
  const metadata = new Metadata();
  if (isCancelled || parent?.cancelled) return { code: status.CANCELLED, details: 'Cancelled on client', metadata };
  const leftMs = Math.min(Number(deadline), Number(parent?.getDeadline() ?? Infinity)) - Date.now();
  if (leftMs > TIMER_ERROR_MS) return undefined;
  return { code: status.DEADLINE_EXCEEDED, details: 'Deadline exceeded before the call was sent', metadata };
}

function listenerIn(run: Runner, listener: InterceptingListener): InterceptingListener {
  return {
    onReceiveMetadata: (metadata) => run(() => listener.onReceiveMetadata(metadata)),
    onReceiveMessage: (message) => run(() => listener.onReceiveMessage(message)),
    onReceiveStatus: (ending) => run(() => listener.onReceiveStatus(ending)),
  };
}

function targetMatcher(hosts: unknown): (target: string) => boolean {
  checkNames('hosts', hosts);
  const whole = hosts.filter((host) => HOSTLESS_TARGET.test(host));
  const isNamed = hostMatcher(hosts.filter((host) => !whole.includes(host)));
  // gRPC's default port is that of HTTPS. A list of addresses counts only if all are named.
  const allNamed = (addresses: string): boolean => addresses.split(',').every((one) => isNamed(`https://${one}`));
  return (target) => (HOST_SCHEME.test(target) ? allNamed(target.replace(HOST_SCHEME, '')) : whole.includes(target));
}
