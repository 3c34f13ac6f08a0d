import { closest, distance } from 'fastest-levenshtein';
import { type CoordinatorOptions, DEFAULT_ADMIN, DEFAULT_LISTEN, defaultStore } from '../coordinator/settings.js';
import { expand, leftOverIn, type Variables } from '../coordinator/placeholders.js';
import { configError, type Entry, readConfigFile } from './config-file.js';
import { flagOf, type StoreFlags } from './config-keys.js';
import { type Field, FIELDS } from './config-schema.js';
import { imageDefaults } from './image.js';

/** Enough for a swap of two letters, or for a stray `_MS`. */
const MISSPELLING_MAX_EDITS = 3;

/** The other commands and the image use these, and Kubernetes sets the last for a Service named tercet. */
const OTHER_VARIABLES = ['TERCET_TOKEN', 'TERCET_ADMIN_URL', 'TERCET_COORDINATOR', 'TERCET_IMAGE', 'TERCET_PORT'];

export interface Sources {
  readonly file?: string;
  readonly variables: Variables;
  readonly flags: Readonly<Record<string, string | boolean | undefined>>;
}

export interface Config extends CoordinatorOptions {
  readonly listen: string;
  readonly admin: string;
  readonly store: string;
  readonly broker?: string;
  readonly insecure: boolean;
}

/** Flags override variables, and variables the file. A bad value is refused even where it is overridden. */
export function loadConfig(sources: Sources): Config {
  const given = optionsFrom(entriesOf(sources), sources.variables);
  const store = given.store ?? defaultStore(sources.variables);
  const ofImage = imageDefaults({ ...given, store }, sources.variables);
  return { listen: DEFAULT_LISTEN, admin: DEFAULT_ADMIN, insecure: false, ...ofImage, ...given, store };
}

/** For commands that need only the log, and may not be able to read the other secrets. */
export function givenOptions(
  { config: file, store, storeFile }: StoreFlags,
  variables: Variables,
  wanted: readonly (keyof Config)[],
): Partial<Config> {
  const isWanted = (entry: Entry): boolean => wanted.some((option) => option === fieldOf(entry).option);
  const sources = entriesOf({ file, variables, flags: { store, storeFile } }).map((each) => each.filter(isWanted));
  return optionsFrom(sources, variables);
}

/** Of each source, the weakest first. */
function entriesOf({ file, variables, flags }: Sources): Entry[][] {
  const entry = (key: string, value: string | boolean | undefined, origin: string): Entry[] =>
    value === undefined ? [] : [{ key, text: String(value), origin }];
  return [
    file === undefined ? [] : readConfigFile(file),
    [...FIELDS].flatMap(([key, { variable }]) => entry(key, variables[variable], variable)),
    Object.entries(flags).flatMap(([key, value]) => entry(key, value, flagOf(key))),
  ];
}

function optionsFrom(sources: readonly Entry[][], variables: Variables): Partial<Config> {
  for (const entries of sources) {
    for (const entry of entries) {
      const first = entries.find((other) => fieldOf(other).option === fieldOf(entry).option) ?? entry;
      if (first !== entry) throw configError(entry.origin, `give either ${first.key} or ${entry.key}, and not both.`);
    }
  }
  return Object.fromEntries(sources.flat().map((entry) => parseEntry(entry, variables)));
}

/** These only earn a warning, since others set TERCET_* too: Kubernetes does for a Service named tercet. */
export function misspeltVariables(variables: Variables): { variable: string; nearest: string }[] {
  const known = [...FIELDS.values()].map(({ variable }) => variable);
  return Object.keys(variables)
    .filter(
      (variable) => variable.startsWith('TERCET_') && !known.includes(variable) && !OTHER_VARIABLES.includes(variable),
    )
    .map((variable) => ({ variable, nearest: closest(variable, known) }))
    .filter(({ variable, nearest }) => distance(variable, nearest) <= MISSPELLING_MAX_EDITS);
}

function fieldOf({ key, origin }: Entry): Field {
  const field = FIELDS.get(key);
  if (!field) {
    // What follows a missing space or colon is a value, and perhaps a secret.
    const name = key.replace(/[:=].*/s, '...');
    throw configError(
      origin,
      `unknown key "${name}". The nearest valid key is "${closest(name, [...FIELDS.keys()])}".`,
    );
  }
  return field;
}

function textOf({ key, text, origin, inFile }: Entry, variables: Variables): string {
  if (inFile) return expand(text, variables, (problem) => configError(origin, `${key} ${problem}`));
  const variable = leftOverIn(text);
  if (variable === undefined) return text;
  const remedy = 'Tercet expands placeholders only in its YAML files, so give the value itself.';
  throw configError(origin, `${key} is a placeholder for ${variable}, which nothing has expanded. ${remedy}`);
}

function parseEntry(entry: Entry, variables: Variables): [option: string, value: unknown] {
  const { key, origin } = entry;
  const field = fieldOf(entry);
  const text = textOf(entry, variables).trim();
  // An unset secret often arrives as an empty variable, and must not select the default store.
  if (text === '') throw configError(origin, `${key} is empty. Give it a value, or remove it.`);
  const { success, data, error } = field.schema.safeParse(text);
  if (success) return [field.option, data];
  // A variable may hold a secret, even where none belongs.
  const problem = error.issues[0]?.message ?? '';
  const isExpanded = text !== entry.text.trim();
  const shown = isExpanded ? problem.replace(/^"(?:[^"\\]|\\.)*"/, 'Its expansion') : problem;
  const names = isExpanded ? entry.text.match(/(?<=\$\{)\w+/g) : null;
  throw configError(origin, `bad value for ${key}${names ? `, which uses ${names.join(', ')}` : ''}. ${shown}`);
}
