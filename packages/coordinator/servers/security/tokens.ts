// Who holds which token, from a file that can change while the coordinator runs.
import { hash, randomBytes, timingSafeEqual } from 'node:crypto';
import { readFile, stat } from 'node:fs/promises';
import { isMap, isNode, isScalar, isSeq, LineCounter, parseDocument } from 'yaml';
import { ANONYMOUS, type Role, ROLES } from '../../../admin-api/names.js';
import type { Environment } from '../../../kit/environment.js';
import { messageOf, TercetError } from '../../../kit/errors.js';
import { NAME_MAX_CHARS } from '../../../model/limits.js';
import { isTopic } from '../../../model/message/names.js';
import { type AllowList, beginningIn, LIST_NAMES, type ListName } from '../../common/access.js';
import { expand, hideBraces, restoreBraces } from '../../placeholders.js';
import { Reloading, type Source } from './reloading.js';

/** Some 2,000 entries. Every request is compared with each of them. */
const FILE_MAX_BYTES = 256 * 1024;

/** Too long to guess, if chosen at random, and short enough for any proxy's headers. */
const TOKEN = /^[!-~]{20,512}$/;
export const TOKEN_RULE = '20 to 512 printable ASCII characters with no spaces';

const SHA256 = /^[0-9a-f]{64}$/i;
const NAME = new RegExp(`^[ -~]{1,${NAME_MAX_CHARS}}$`);
export const TOKEN_NAME_RULE = `1 to ${NAME_MAX_CHARS} printable ASCII characters, and not "${ANONYMOUS}"`;

const KEYS = ['name', 'token', 'sha256', 'service', 'role'] as const;
const ENTRY_FORM = 'Start each entry with "- name: NAME", then give token or sha256, and service or role.';

type Key = (typeof KEYS)[number];

/** A service has no role, and so no right to the admin API. Someone with a role cannot act as a service. */
export type Principal = Readonly<Lists> &
  (
    | { readonly name: string; readonly service: string; readonly role?: undefined }
    | { readonly name: string; readonly role: Role; readonly service?: undefined }
  );

/** Only a service has any. */
type Lists = Partial<Record<ListName, AllowList>>;

export interface Authenticator {
  /** Whose token this is, if anyone's. How long it takes says nothing about the tokens that are held. */
  authenticate(token: string): Principal | undefined;
}

interface Entry {
  readonly principal: Principal;
  readonly digest: Buffer;
}

export function newToken(): string {
  // The prefix lets a secret scanner recognise one.
  return `tercet_${randomBytes(32).toString('base64url')}`;
}

export function isToken(text: string): boolean {
  return TOKEN.test(text);
}

export function sha256Of(token: string): string {
  return hash('sha256', token, 'hex');
}

/** The token in the value of an `authorization` header. */
export function bearerToken(authorization: string | undefined): string | undefined {
  return /^Bearer +(\S+)$/i.exec(authorization ?? '')?.[1];
}

/** A tokens file, read again whenever it changes. A version that is wrong is logged, and the last good one stays. */
export class TokenFile implements Authenticator {
  readonly #entries: Reloading<Entry[]>;

  private constructor(entries: Reloading<Entry[]>) {
    this.#entries = entries;
  }

  /** @throws `INVALID_ARGUMENT`, naming the line. It never quotes the file. */
  static async open(path: string, environment: Environment): Promise<TokenFile> {
    const source: Source<Entry[]> = {
      what: 'tokens',
      read: async () => [await readText(path)],
      parse: ([text = '']) => parseTokens(text, path),
      describe: ({ length }) => ({ file: path, tokens: length }),
    };
    return new TokenFile(await Reloading.open(source, environment));
  }

  authenticate(token: string): Principal | undefined {
    // The file may hold the digest of a weak token, or of an unset variable.
    if (!isToken(token)) return undefined;
    const digest = Buffer.from(sha256Of(token), 'hex');
    return this.#entries.value.filter((entry) => timingSafeEqual(entry.digest, digest))[0]?.principal;
  }

  onChange(listener: () => void): () => void {
    return this.#entries.onChange(listener);
  }

  close(): Promise<void> {
    return this.#entries.close();
  }
}

function fileError(origin: string, problem: string): TercetError {
  return new TercetError('INVALID_ARGUMENT', `${origin}: ${problem}`);
}

async function readText(path: string): Promise<string> {
  let bytes: Buffer | undefined;
  try {
    const found = await stat(path);
    if (found.isFile() && found.size <= FILE_MAX_BYTES) bytes = await readFile(path);
  } catch (error) {
    throw fileError(path, `cannot read this tokens file (${messageOf(error)}).`);
  }
  if (!bytes) throw fileError(path, `the tokens must be in an ordinary file of at most ${FILE_MAX_BYTES} bytes.`);
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)] ?? 'utf-8';
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
    if (!text.includes('\0')) return text.replace(/\r\n?/g, '\n');
  } catch {
    // Refused below.
  }
  throw fileError(path, 'this is not UTF-8 text. Save it as UTF-8.');
}

/** No error quotes a key or a value: after a slip of the keyboard, either can be a secret. */
function parseTokens(text: string, path: string): Entry[] {
  const lineCounter = new LineCounter();
  const lineAt = (offset = 0): string => `${path}, line ${lineCounter.linePos(offset).line}`;
  const originOf = (node: unknown): string => lineAt(isNode(node) ? node.range?.[0] : undefined);
  // The failsafe schema leaves a token of digits as text.
  const { errors, warnings, contents } = parseDocument(hideBraces(text), {
    schema: 'failsafe',
    lineCounter,
    prettyErrors: false,
  });

  const [fault] = [...errors, ...warnings];
  if (fault) {
    const problem = fault.code.toLowerCase().replaceAll('_', ' ');
    throw fileError(lineAt(fault.pos[0]), `this is not valid YAML (${problem}). Check its indentation and quotes.`);
  }
  // A file is empty for a moment while it is rewritten, which must not lock everyone out.
  if (contents === null) throw fileError(path, 'this file has no tokens. To accept none, write [].');
  if (!isSeq(contents)) throw fileError(originOf(contents), `expected a list. ${ENTRY_FORM}`);

  const seen = new Set<string>();
  return contents.items.map((item) => {
    const entry = entryOf(item, originOf);
    const digest = entry.digest.toString('hex');
    if (seen.has(digest)) throw fileError(originOf(item), 'an earlier entry has the same token. Give each its own.');
    seen.add(digest);
    return entry;
  });
}

type ValueRule = [accepts: (text: string) => boolean, expected: string];

const TOPICS: ValueRule = [
  (text) => text === '*' || isTopic(beginningIn(text) ?? text),
  'a list of topics, such as [order.paid, "refund.*"]. Write [] for none, or leave the key out for all',
];

/** A `*` stands only at the end. */
const STEP = /^(?:\*|[^*/]+\/(?:[^*]+\*?|\*))$/;

/** The rule of a list is for each of its items. */
const VALUE_RULES: Record<Key | ListName, ValueRule> = {
  name: [isTokenName, TOKEN_NAME_RULE],
  token: [isToken, `${TOKEN_RULE}. "tercet token new" makes one`],
  sha256: [(text) => SHA256.test(text), '64 hex digits'],
  service: [(text) => NAME.test(text), `1 to ${NAME_MAX_CHARS} printable ASCII characters`],
  role: [(text) => ROLES.some((role) => role === text), ROLES.join(' or ')],
  publish: TOPICS,
  subscribe: TOPICS,
  steps: [
    (text) => STEP.test(text) && !/[^ -~]/.test(text),
    'a list of SERVICE/STEP, such as [payments/charge, "stock/*"]. Write [] for none, or leave the key out for all',
  ],
};

export function isTokenName(text: string): boolean {
  return NAME.test(text) && text.trim() !== '' && text !== ANONYMOUS;
}

function entryOf(item: unknown, originOf: (node: unknown) => string): Entry {
  if (!isMap(item)) throw fileError(originOf(item), `expected "key: value" lines. ${ENTRY_FORM}`);
  const values: Partial<Record<Key, string>> = {};
  const lists: Lists = {};
  const known = [...KEYS, ...LIST_NAMES];
  for (const pair of item.items) {
    const key = known.find((each) => isScalar(pair.key) && pair.key.value === each);
    if (!key) throw fileError(originOf(pair.key), `unknown key. The keys are ${known.join(', ')}.`);
    const [accepts, expected] = VALUE_RULES[key];
    const refuse = (problem: string, at = pair.key): TercetError => fileError(originOf(at), `${key} ${problem}`);
    const read = (node: unknown, at: unknown): string => {
      const text = isScalar(node) ? expand(restoreBraces(node.value), process.env, (why) => refuse(why, at)) : '';
      if (!accepts(text)) throw refuse(`must be ${expected}.`, at);
      return text;
    };
    if (!isListName(key)) values[key] = read(pair.value, pair.key);
    else if (isSeq(pair.value)) lists[key] = pair.value.items.map((node) => read(node, node));
    else throw refuse(`must be ${expected}.`);
  }

  const { name, token, sha256, service, role } = values;
  const needs = (what: string): TercetError => fileError(originOf(item), `this entry needs ${what}.`);
  if (!name) throw needs('a name');
  const hex = token ? sha256Of(token) : sha256;
  if (!hex || (token && sha256)) throw needs('either token or sha256, and not both');
  if (!service === !role) throw needs('either service or role, and not both');
  if (role && Object.keys(lists).length > 0) throw needs('a service, and no role, to have lists');
  const principal = service ? { name, service, ...lists } : { name, role: role as Role };
  return { principal, digest: Buffer.from(hex, 'hex') };
}

function isListName(key: string): key is ListName {
  return LIST_NAMES.some((name) => name === key);
}
