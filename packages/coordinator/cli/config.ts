import { closest, distance } from 'fastest-levenshtein';
import { DEFAULT_STORE } from '../coordinator.js';
import type { Settings } from '../settings.js';
import { configError, type Entry, readConfigFile } from './config-file.js';
import { FIELDS } from './config-schema.js';
import { DEFAULT_ADMIN, DEFAULT_LISTEN } from './defaults.js';

/** Enough for a swap of two letters, or for a stray `_MS`. */
const MISSPELLING_MAX_EDITS = 3;

type Variables = Readonly<Record<string, string | undefined>>;

export interface Sources {
  readonly file?: string;
  readonly variables: Variables;
  readonly flags: Readonly<Record<string, string | boolean | undefined>>;
}

export interface Config extends Partial<Settings> {
  readonly listen: string;
  readonly admin: string;
  readonly store: string;
  readonly broker?: string;
  readonly insecure: boolean;
}

/** Flags override variables, and variables the file. A bad value is refused even where it is overridden. */
export function loadConfig({ file, variables, flags }: Sources): Config {
  const entries = file === undefined ? [] : readConfigFile(file);
  for (const [key, { variable }] of FIELDS) {
    const text = variables[variable];
    if (text !== undefined) entries.push({ key, text, origin: variable });
  }
  for (const [key, value] of Object.entries(flags)) {
    if (value !== undefined) entries.push({ key, text: String(value), origin: `--${key}` });
  }
  const defaults: Config = { listen: DEFAULT_LISTEN, admin: DEFAULT_ADMIN, store: DEFAULT_STORE, insecure: false };
  return { ...defaults, ...Object.fromEntries(entries.map(parseEntry)) };
}

/** These only earn a warning, since others set TERCET_* too: Kubernetes does for a Service named tercet. */
export function misspeltVariables(variables: Variables): { variable: string; nearest: string }[] {
  const known = [...FIELDS.values()].map(({ variable }) => variable);
  return Object.keys(variables)
    .filter((variable) => variable.startsWith('TERCET_') && !known.includes(variable) && variable !== 'TERCET_PORT')
    .map((variable) => ({ variable, nearest: closest(variable, known) }))
    .filter(({ variable, nearest }) => distance(variable, nearest) <= MISSPELLING_MAX_EDITS);
}

function parseEntry({ key, text, origin }: Entry): [option: string, value: unknown] {
  const field = FIELDS.get(key);
  if (!field) {
    // What follows a missing space or colon is a value, and perhaps a secret.
    const name = key.replace(/[:=].*/s, '...');
    throw configError(
      origin,
      `unknown key "${name}". The nearest valid key is "${closest(name, [...FIELDS.keys()])}".`,
    );
  }
  // An unset secret often arrives as an empty variable, and must not select the default store.
  if (text.trim() === '') throw configError(origin, `${key} is empty. Give it a value, or remove it.`);
  const { success, data, error } = field.schema.safeParse(text.trim());
  if (!success) throw configError(origin, `bad value for ${key}. ${error.issues[0]?.message}`);
  return [field.option, data];
}
