/*
 * Every setting of a coordinator. A number has a field in `Settings` and a default; anything else has a field in
 * `CoordinatorOptions` and a row in `OPTIONS`. The check of the option, and the flag, variable and file key of
 * `tercet serve`, are derived from those. The code that uses a setting finds it in its `ResolvedSettings`.
 */
import { checkOptionName, invalid } from '../kit/checks.js';
import type { Logger } from '../kit/environment.js';
import { TercetError } from '../kit/errors.js';
import { resolveNumbers } from '../kit/settings.js';
import type { MessageTransport } from '../model/message/transport.js';

/** All are positive whole numbers. */
export interface Settings {
  /** After this many failures a confirm or cancel is flagged stuck, and retried every `stuckRetryMs`. */
  retryMax: number;
  /** The wait after a first failure. It doubles with each one, up to `retryCapMs`. */
  retryBaseMs: number;
  retryCapMs: number;
  stuckRetryMs: number;
  /** Work that is still not done after this long is flagged stuck, even if nobody has tried it. */
  stuckAfterMs: number;
  /** How long the work of a coordinator that has died waits for another. A live one renews its leases. */
  leaseMs: number;
  /** A confirm or cancel that takes longer is rolled back and counts as a failure. */
  workTimeoutMs: number;
  /** How often an idle coordinator looks in the log for timeouts and for unclaimed work. */
  recoveryIntervalMs: number;
  /** The most transactions that one such look takes on. */
  recoveryBatch: number;
  /** How long a finished transaction, and so its key, stays in the log. Also an acknowledged or discarded message. */
  retentionMs: number;
  /** With this many requests unanswered, new transactions are refused; with twice as many, all requests. */
  pendingMax: number;
  /** The most participants that may be connected at once. */
  streamsMax: number;
  /** The most connections to the log for reading transactions, and as many again for messages. */
  poolSize: number;
  /** How long a stop waits for requests and work in progress. */
  drainMs: number;
  /** How long a message stays prepared before its producer is asked. The wait then doubles, up to `checkCapMs`. */
  checkAfterMs: number;
  checkCapMs: number;
  /** The wait for an acknowledgement after a message's first send. It doubles with each one, up to `resendCapMs`. */
  resendAfterMs: number;
  resendCapMs: number;
  /** A message that is still not acknowledged after this many sends is dead. */
  sendsMax: number;
}

export const DEFAULT_SETTINGS: Readonly<Settings> = {
  retryMax: 10,
  retryBaseMs: 100,
  retryCapMs: 30_000,
  stuckRetryMs: 60_000,
  stuckAfterMs: 5 * 60_000,
  leaseMs: 3_000,
  workTimeoutMs: 30_000,
  recoveryIntervalMs: 500,
  recoveryBatch: 500,
  retentionMs: 3 * 24 * 60 * 60_000,
  pendingMax: 5_000,
  streamsMax: 2_000,
  poolSize: 4,
  drainMs: 5_000,
  checkAfterMs: 10_000,
  checkCapMs: 5 * 60_000,
  resendAfterMs: 30_000,
  resendCapMs: 60 * 60_000,
  sendsMax: 10,
};

/** Far above any use, and low enough that sums with the time stay exact. */
const SETTING_MAX = 2 ** 45;

/** The options of `new Coordinator()`. Unlike `tercet serve`, it reads no `TERCET_*` variables. */
export interface CoordinatorOptions extends Partial<Settings> {
  /** Where the log is: `sqlite:PATH`, `mysql://…` or `postgres://…`. By default `sqlite:tercet.db`, except under Kubernetes. */
  store?: string;
  /** If false, a log that lacks tables is refused until `tercet migrate` has run. By default true. */
  createSchema?: boolean;
  /** Where the message service sends: a broker's URL, or a transport. By default, the coordinator's own queues. */
  broker?: string | MessageTransport;
  /** Serves gRPC on this `host:port`, for services in other processes. Without it that port is not opened. */
  listen?: string;
  /** Serves the console, the admin API, metrics and probes on this `host:port`. Without it that port is not opened. */
  admin?: string;
  /** The names that `admin` answers to, besides its own, `localhost` and IP addresses. */
  allowedHosts?: readonly string[];
  /** Allows `listen` and `admin` beyond loopback with neither `tokensFile` nor `tlsClientCaFile`. */
  insecure?: boolean;
  /** A YAML file of the tokens that callers need. It and the TLS files are read again when they change. */
  tokensFile?: string;
  /** With `tlsKeyFile`, puts both addresses under TLS. All three files are PEM. */
  tlsCertFile?: string;
  tlsKeyFile?: string;
  /** Callers need a certificate from one of these authorities. */
  tlsClientCaFile?: string;
  /** Operators are shown the size of arguments, results and bodies, and not their content. */
  redactArguments?: boolean;
  /** Is sent a notice when a transaction becomes stuck or a message dead. It needs `webhookSecret`. */
  webhookUrl?: string;
  /** Signs those notices. At least 20 characters. */
  webhookSecret?: string;
  /** The secret is in the form of Standard Webhooks, `whsec_` and base64, and the bytes that it encodes are the key. */
  standardWebhooks?: boolean;
  /** A pino logger, or anything with its `info`, `warn` and `error`. By default warnings and errors go to stderr. */
  logger?: Logger;
}

const DEFAULT_STORE = 'sqlite:tercet.db';
/** Only `tercet serve` has these two. A coordinator in a service's process opens no port unless it is asked to. */
export const DEFAULT_LISTEN = '127.0.0.1:7091';
export const DEFAULT_ADMIN = '127.0.0.1:7092';

/** The kinds of value, and how `--help` shows each. An `object` can be given only in code. */
export const VALUE_FORMS = {
  store: '<url>',
  broker: '<url>',
  address: '<address>',
  addressOrOff: '<address>',
  names: '<names>',
  object: undefined,
  boolean: '[boolean]',
  file: '<file>',
  httpUrl: '<url>',
  text: '<text>',
} as const;

export type ValueKind = keyof typeof VALUE_FORMS;

interface Declaration {
  readonly kind: ValueKind;
  readonly default?: boolean | string;
  /** Without it there is no flag, which anyone could read with ps. */
  readonly help?: string;
  /** For a value that can hold a password. It gets a second key, `...File`, which names a file that holds it. */
  readonly fileHelp?: string;
}

type OptionName = Exclude<keyof CoordinatorOptions, keyof Settings>;

const OPTIONS = {
  listen: { kind: 'address', help: `host:port for gRPC (default: ${DEFAULT_LISTEN})` },
  admin: {
    kind: 'addressOrOff',
    help: `host:port for the console, API, metrics and probes, or "off" (default: ${DEFAULT_ADMIN})`,
  },
  store: {
    kind: 'store',
    help: `the log: sqlite:PATH, mysql://... or postgres://... (default: ${DEFAULT_STORE})`,
    fileHelp: "a file that holds the store's URL",
  },
  createSchema: {
    kind: 'boolean',
    default: true,
    help: "create and upgrade the log's tables at the start (default: true)",
  },
  broker: {
    kind: 'broker',
    help: 'where messages are sent: amqp://..., kafka://... or rocketmq://... (default: its own queues)',
    fileHelp: "a file that holds the broker's URL",
  },
  tokensFile: { kind: 'file', help: 'a YAML file of the tokens that callers need' },
  tlsCertFile: { kind: 'file', help: 'the certificate for both addresses, in PEM' },
  tlsKeyFile: { kind: 'file', help: 'its key' },
  tlsClientCaFile: { kind: 'file', help: 'callers need a certificate from one of these authorities' },
  insecure: {
    kind: 'boolean',
    default: false,
    help: 'allow addresses beyond loopback with no tokens and no client CA',
  },
  allowedHosts: { kind: 'names', help: 'more names for the admin address, with commas between them' },
  redactArguments: { kind: 'boolean', default: false, help: 'hide arguments, results and bodies from operators' },
  webhookUrl: {
    kind: 'httpUrl',
    help: 'where to post when a transaction becomes stuck or a message dead',
    fileHelp: 'a file that holds that URL',
  },
  webhookSecret: { kind: 'text', fileHelp: 'a file that holds the secret that signs the posts' },
  standardWebhooks: { kind: 'boolean', help: 'read that secret as Standard Webhooks do: whsec_ and base64' },
  logger: { kind: 'object' },
} as const satisfies Record<OptionName, Declaration>;

/** In the order of `--help`. */
export const DECLARATIONS = Object.entries(OPTIONS) as readonly (readonly [OptionName, Declaration])[];

type NameWithDefault = {
  [Name in OptionName]: (typeof OPTIONS)[Name] extends { default: unknown } ? Name : never;
}[OptionName];

/** The options, with every default filled in. It can hold passwords, so it is never logged. */
export type ResolvedSettings = CoordinatorOptions & Settings & Required<Pick<CoordinatorOptions, NameWithDefault>>;

/** As an error lists them: by kind, and then the numbers. */
const NAMES = [
  ...Object.keys(VALUE_FORMS).flatMap((each) =>
    DECLARATIONS.filter(([, { kind }]) => kind === each).map(([name]) => name),
  ),
  ...Object.keys(DEFAULT_SETTINGS),
];

export function checkOptions(options: CoordinatorOptions): void {
  // A misspelt `store` would otherwise put the log in the default place.
  for (const name of Object.keys(options)) checkOptionName('Coordinator', name, NAMES);
  for (const [name, { kind }] of DECLARATIONS) {
    if (kind === 'boolean' && typeof (options[name] ?? false) !== 'boolean') {
      throw invalid(`The ${name} option`, options[name], 'a boolean');
    }
  }
}

export function resolveSettings(given: CoordinatorOptions): ResolvedSettings {
  const numbers = resolveNumbers(given, { defaults: DEFAULT_SETTINGS, max: SETTING_MAX, prefix: 'The setting ' });
  const others = DECLARATIONS.map(([name, row]) => [name, given[name] === undefined ? row.default : given[name]]);
  return { ...numbers, ...Object.fromEntries(others) } as ResolvedSettings;
}

export function defaultStore(variables: Readonly<Record<string, string | undefined>>): string {
  if (!variables.KUBERNETES_SERVICE_HOST) return DEFAULT_STORE;
  throw new TercetError(
    'INVALID_ARGUMENT',
    'Under Kubernetes there is no default store: an SQLite file would die with the pod, and leave reservations frozen. ' +
      'Set store (TERCET_STORE, for the command) to a mysql:// or postgres:// URL, or to sqlite:PATH on a persistent volume.',
  );
}
