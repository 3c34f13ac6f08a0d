import type { Knex } from 'knex';
import { invalid } from '../kit/checks.js';
import { checkService } from '../model/checks.js';
import type { ValueClass } from '../model/codec/codec.js';
import type { Environment, Logger } from '../kit/environment.js';
import { TercetError } from '../kit/errors.js';
import type { Transport } from '../model/rpc/transport.js';
import type { Credentials } from '../protocol/credentials.js';
import { grpcTransport } from '../protocol/grpc-transport.js';
import type { ContextStoreFactory } from './scopes/context-store.js';
import { isKnex, knexDatabase } from './database/knex/index.js';
import type { Database } from './database/port.js';
import type { EncryptionOptions } from './values/encryption.js';
import type { ErrorClass } from './values/refusals.js';
import { checkFlag, checkFunction, checkOptionNames } from './options.js';
import { TIMING_NAMES, type Timings } from './settings.js';
import { STRAY_SETTINGS } from './stray-queries.js';

/** The options of `new Tercet()`. An unknown one is `INVALID_ARGUMENT`. */
export interface TercetOptions<Tx = Knex.Transaction> extends Partial<Timings>, Credentials {
  /** Its name, in printable ASCII. The same on every instance of the service, and for as long as it has pending work. */
  service: string;
  /** `host:port`, a list of coordinators that share one store, or a `Coordinator` in this process. A service that only exchanges messages through a broker needs none. */
  coordinator?: string | Transport | readonly (string | Transport)[];
  /** The database that the actions write to. A service that only starts transactions needs none. */
  db?: Knex | Database<Tx>;
  /**
   * What becomes of a query that a handler makes through `db`, and not through `tercet.tx`. `'join'` runs it in the
   * handler's transaction, and `'refuse'` throws. `'warn'`, the default, lets it commit by itself, so that it is not
   * undone with the handler, and logs that once for each handler. See `tercet.outside`.
   */
  strayQueries?: 'join' | 'refuse' | 'warn';
  /** Whether `start` creates the barrier's tables. Default true. See `barrierDdl`. */
  createTables?: boolean;
  /** Classes that may appear in arguments and results, such as a decimal type. */
  classes?: readonly ValueClass[];
  /**
   * Lets an instance of a class that has only fields, such as a NestJS DTO, be passed where a plain object can. It
   * arrives as a plain object. A class with a method or an accessor still needs `classes`. Default false.
   */
  dataClasses?: boolean;
  /**
   * The classes of this service's typed refusals, and of those that it expects from others. An instance is thrown as
   * itself, with its message and own fields, on a repeat of a key, to a saga's caller, and by a call whose `join` failed
   * with it. It means that nothing was confirmed. With a coordinator that is too old, `start` is `INVALID_ARGUMENT`.
   */
  errors?: readonly ErrorClass[];
  /** Encrypts what this service puts in the log. */
  encryption?: EncryptionOptions;
  /**
   * The origins, such as `'https://bank-b:8443'`, to which `tercet.fetch` may follow a redirect with the transaction's
   * header. A redirect to any other than these and the request's own is `CALL_FAILED`. With no list, any is followed,
   * with a warning.
   */
  redirectOrigins?: readonly string[];
  /** Where the current transaction is kept. Default `AsyncLocalStorage`; see `tercet/cls-hooked`. */
  context?: ContextStoreFactory;
  /** A pino logger, or anything with its `info`, `warn` and `error`. By default warnings and errors go to stderr as JSON. */
  logger?: Logger;
  /** @internal */
  environment?: Environment;
}

const NAMES = [
  'service',
  'coordinator',
  'token',
  'tls',
  'db',
  'strayQueries',
  'createTables',
  'classes',
  'dataClasses',
  'errors',
  'encryption',
  'redirectOrigins',
  'context',
  'logger',
  ...TIMING_NAMES,
];

const COORDINATOR_FORMS = 'an address such as "127.0.0.1:7091", a list of them, or a Coordinator';

export function checkTercetOptions<Tx>(options: TercetOptions<Tx>): void {
  checkOptionNames('new Tercet()', options, options?.environment ? [...NAMES, 'environment'] : NAMES);
  checkService(options.service);
  // An unset environment variable must not pass for a choice.
  if (options.coordinator === undefined && ('coordinator' in options || options.db === undefined)) {
    throw invalid('coordinator', undefined, `${COORDINATOR_FORMS}. Leave it out only to use a db with a broker`);
  }
  if (options.strayQueries !== undefined && !STRAY_SETTINGS.includes(options.strayQueries)) {
    throw invalid('strayQueries', options.strayQueries, "'join', 'refuse' or 'warn'");
  }
  checkFlag('createTables', options.createTables);
  checkFlag('dataClasses', options.dataClasses);
  if (options.context !== undefined) checkFunction('context', options.context);
  if (options.logger === undefined) return;
  for (const level of ['info', 'warn', 'error'] as const)
    checkFunction(`logger.${level}`, Reflect.get(Object(options.logger), level));
}

export function transportsTo<Tx>({ coordinator, token, tls }: TercetOptions<Tx>): Transport[] {
  if (coordinator === undefined) return [];
  const all: readonly unknown[] = Array.isArray(coordinator) ? coordinator : [coordinator];
  if (all.length === 0) throw invalid('coordinator', coordinator, COORDINATOR_FORMS);
  return all.map((one) => {
    if (typeof one === 'string') return grpcTransport(one, { token, tls });
    if (typeof (one as Transport | undefined)?.connect !== 'function')
      throw invalid('coordinator', one, COORDINATOR_FORMS);
    return one as Transport;
  });
}

export function databaseFor<Tx>(db: Knex | Database<Tx>): Database<Tx> {
  // With knex nothing else gives Tx a type, so it has its default.
  if (isKnex(db)) return knexDatabase(db) as Database<Tx>;
  if (typeof db?.transaction === 'function' && db.connectionsMax >= 1) return db;
  // Not quoted: a connection URL holds a password.
  throw new TercetError(
    'INVALID_ARGUMENT',
    'db must be a knex instance, or what an adapter returns: prismaDatabase() of tercet/prisma, typeormDatabase() of ' +
      'tercet/typeorm, drizzleDatabase() of tercet/drizzle, kyselyDatabase() of tercet/kysely, or sequelizeDatabase() ' +
      'of tercet/sequelize.',
  );
}
