// Typed refusals: errors of the classes in the option `errors`, on their way into the log and out of it.
import { toBase64 } from '../../kit/bytes.js';
import { invalid, overLimit, quote } from '../../kit/checks.js';
import type { Logger } from '../../kit/environment.js';
import { cancelledError, messageOf, type Reason, TercetError } from '../../kit/errors.js';
import { checkName } from '../../model/checks.js';
import {
  type LoggedReason,
  REFUSAL_MAX_BYTES,
  type TypedRefusal,
  withoutPayload,
} from '../../model/transaction/reason.js';
import { type Membership, reasonFor, type ScopeFailure } from '../scopes/scope.js';
import type { Payloads } from './payloads.js';

/** A class that extends `Error`. It is known by its `name`, in every service. */
export interface ErrorClass {
  readonly name: string;
  readonly prototype: Error;
}

/** What a refusal's payload holds. It is stored, and other languages read it. */
interface Content {
  readonly message: string;
  readonly fields: Record<string, unknown>;
  /** The error's own `name`, which need not be that of its class. */
  readonly name?: string;
}

/** What every error has. Of these only the message and the name travel. */
const NOT_FIELDS = ['name', 'message', 'stack', 'cause'];

export class Refusals {
  readonly #classes = new Map<string, ErrorClass>();
  readonly #names = new Map<unknown, string>();
  readonly #payloads: Payloads;
  readonly #logger: Logger;
  /** The errors and reasons that were made from the log, so that one which is passed on keeps its origin and its bytes. */
  readonly #heard = new WeakMap<object, { transactionId: string | undefined; reason: LoggedReason }>();

  constructor(classes: readonly ErrorClass[] = [], payloads: Payloads, logger: Logger) {
    const isList: boolean = Array.isArray(classes);
    if (!isList) throw invalid('errors', classes, 'an array of classes');
    for (const type of classes) {
      if (typeof type !== 'function' || !((type as ErrorClass).prototype instanceof Error) || type === TercetError) {
        const given: unknown = typeof type === 'function' ? (type as ErrorClass).name : type;
        throw invalid('Each of errors', given, 'a class of your own that extends Error');
      }
      const { name, prototype } = type as ErrorClass;
      checkName('The name of a class in errors', name);
      if (this.#classes.has(name)) {
        throw new TercetError('INVALID_ARGUMENT', `errors has two classes named ${quote(name)}. Leave one out.`);
      }
      this.#classes.set(name, type);
      this.#names.set(prototype, name);
    }
    this.#payloads = payloads;
    this.#logger = logger;
  }

  has(error: unknown): boolean {
    return this.#nameOf(error) !== undefined;
  }

  /** Undefined for any other error. One whose fields cannot be stored has only its name, and is never rebuilt. */
  describe(error: unknown): TypedRefusal | undefined {
    const name = this.#nameOf(error);
    if (name === undefined) return undefined;
    try {
      const bytes = this.#payloads.encode(contentOf(error as Error), `the fields of ${name}`);
      if (bytes.length > REFUSAL_MAX_BYTES) throw overLimit(name, bytes.length, REFUSAL_MAX_BYTES, 'bytes');
      return { name, payload: toBase64(bytes) };
    } catch (problem) {
      const fields = { refusal: name, error: messageOf(problem) };
      this.#logger.error(fields, 'the fields of a typed refusal cannot be stored, so others are given only its name');
      return { name };
    }
  }

  /** What the log is told of a scope that ended badly. A refusal that it threw counts before the one that failed it. */
  reasonFor(thrown: unknown, failure: ScopeFailure, membership: Membership): LoggedReason {
    for (const cause of thrown === failure.error ? [failure] : [{ error: thrown }, failure]) {
      const { error } = cause;
      const heard = this.#heard.get(originOf(error) as object);
      if (heard?.transactionId === membership.transactionId) return heard.reason;
      const refusal = this.describe(error);
      if (refusal) return { ...reasonFor(cause, membership), ...refusal };
    }
    return reasonFor(failure, membership);
  }

  /** As users see it. */
  open(logged: LoggedReason, transactionId?: string): Reason {
    if (logged.name === undefined) return logged;
    const content = this.#read(logged);
    const reason = { ...withoutPayload(logged), ...(content && { fields: content.fields }) };
    this.#heard.set(reason, { transactionId, reason: logged });
    return reason;
  }

  /** What a caller is thrown for a cancelled transaction or saga. */
  cancelled(transactionId: string, logged: LoggedReason): unknown {
    return this.rebuild(cancelledError(transactionId, this.open(logged, transactionId)));
  }

  /** The refusal in an error's opened `reason`, with that error as its cause. Failing that, the error itself. */
  rebuild(cause: unknown): unknown {
    const heard = this.#heard.get((cause as Partial<TercetError> | undefined)?.reason as object);
    if (!heard) return cause;
    const type = this.#classes.get(heard.reason.name ?? '');
    const content = type && this.#read(heard.reason);
    const error = content ? instanceOf(type, content, cause) : (cause as object);
    this.#heard.set(error, heard);
    return error;
  }

  /** That of the nearest class that is registered. */
  #nameOf(error: unknown): string | undefined {
    if (typeof error !== 'object' || error === null) return undefined;
    const prototype: unknown = Object.getPrototypeOf(error);
    return this.#names.get(prototype) ?? this.#nameOf(prototype);
  }

  #read({ name, payload }: TypedRefusal): Content | undefined {
    if (payload === undefined) return undefined;
    try {
      const content = this.#payloads.decode(Buffer.from(payload, 'base64')) as Content;
      if (typeof content.message === 'string' && typeof content.fields === 'object' && content.fields) return content;
      throw new Error('It lacks a message or fields.');
    } catch (problem) {
      this.#logger.warn({ refusal: name, error: messageOf(problem) }, 'the fields of a typed refusal cannot be read');
      return undefined;
    }
  }
}

/** What an error may have been heard as. gRPC's client makes a copy of a refusal, with the original as its cause. */
function originOf(error: unknown): unknown {
  if (error instanceof TercetError) return error.reason;
  if (!(error instanceof Error && error.cause instanceof Error)) return error;
  const isCopy = 'metadata' in error && error.cause.constructor === error.constructor;
  return isCopy ? error.cause : error;
}

/** A field that holds another error is a cause under another name. */
function contentOf(error: Error): Content {
  const fields = Object.entries(error)
    .filter(([key, value]) => !NOT_FIELDS.includes(key) && !(value instanceof Error))
    .map(([key, value]): [string, unknown] => [key, withoutCause(value, error.cause)]);
  const name = Object.hasOwn(error, 'name') && { name: error.name };
  return { message: String(error.message), fields: Object.fromEntries(fields), ...name };
}

/** An error may keep the options that it was made with, as Nest's `HttpException` does, and its cause is among them. */
function withoutCause(field: unknown, cause: unknown): unknown {
  if (cause === undefined || (field as ErrorOptions | null | undefined)?.cause !== cause) return field;
  const { cause: _, ...rest } = field as ErrorOptions;
  return rest;
}

/** Its constructor is not run, since nothing says what that takes. */
function instanceOf({ prototype }: ErrorClass, { message, fields, name }: Content, cause: unknown): Error {
  const error = Object.setPrototypeOf(new Error(message, { cause }), prototype) as Error;
  return Object.defineProperties(error, Object.getOwnPropertyDescriptors({ ...fields, ...(name && { name }) }));
}
