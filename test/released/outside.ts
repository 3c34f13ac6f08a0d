// Reads each part of the outside from a built checkout, as a user would meet it.
import { execFile } from 'node:child_process';
import { hash } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, relative } from 'node:path';
import { promisify } from 'node:util';
import { need } from './facts.js';
import { typeFacts } from './type-facts.js';

/** Never opened: with `--from`, `migrate` does not connect. */
const STORES = { sqlite: 'sqlite::memory:', mysql: 'mysql://host/log', postgres: 'postgres://host/log' } as const;

/** Words for people, which may change. */
const PROSE = new Set(['description', 'summary', 'title', 'version']);

export const PARTS: Record<string, (root: string) => string[] | Promise<string[]>> = {
  types: typeFacts,
  commands: (root) => commandFacts(root, []),
  openapi: openApiFacts,
  ddl: ddlFacts,
  'stored-formats': fixtureFacts,
};

async function commandFacts(root: string, path: string[]): Promise<string[]> {
  const help = await runCommand(root, [...path, '--help']);
  const subject = ['tercet', ...path].join(' ');
  const entries = (text: string): string[] => text.match(/^ {2}\S.*(\n {3,}\S.*)*/gm) ?? [];
  const [flags = '', commands = ''] = help.split(/^Commands:$/m);
  const usage = help.split('\n')[0]!;
  // An argument that may be left out may also be given, as it had to be in an earlier release.
  const given = usage.replace(/\[(?!options|command)(\w+)\]/g, '<$1>');
  const facts = [...new Set([usage, given])].map((form) => `${subject}: ${form}`);
  for (const entry of entries(flags).filter((text) => text.startsWith('  -'))) {
    const [flag = '', ...words] = entry.trim().split(/\s{2,}/);
    const text = words.join(' ');
    const choices = /choices: ((?:"[^"]*"(?:, )?)+)/.exec(text)?.[1]?.match(/"[^"]*"/g) ?? [];
    const details = [...choices, ...(text.match(/(default: (?:"[^"]*"|\S+(?=[,)]))|env: \w+)/g) ?? [])];
    facts.push(`${subject}: ${flag}`, ...details.map((detail) => `${subject} ${flag}: ${detail}`));
  }
  for (const entry of entries(commands)) {
    const name = entry.trim().split(/[ |]/)[0]!;
    if (name !== 'help') facts.push(...(await commandFacts(root, [...path, name])));
  }
  return facts;
}

async function openApiFacts(root: string): Promise<string[]> {
  const { Coordinator } = load<typeof import('tercet/coordinator')>(root, 'tercet/coordinator');
  const logger = { info() {}, warn() {}, error() {} };
  const coordinator = new Coordinator({ store: STORES.sqlite, admin: '127.0.0.1:0', logger });
  await coordinator.start();
  try {
    return jsonFacts('$', await (await fetch(`http://${coordinator.adminAddress}/openapi.json`)).json());
  } finally {
    await coordinator.stop();
  }
}

function jsonFacts(path: string, value: unknown): string[] {
  if (typeof value !== 'object' || value === null) return [`${path}: ${JSON.stringify(value)}`];
  if (Array.isArray(value)) {
    return value.flatMap((item: { name?: string; required?: boolean } | null) => {
      if (path.endsWith('.parameters')) {
        const { name = '', required, ...rest } = item ?? {};
        const operation = path.slice(0, -'.parameters'.length);
        return [...jsonFacts(`${path}.${name}`, rest), ...(required ? [need(`${operation}.operationId`, name)] : [])];
      }
      const body = /^(.*\.requestBody.*)\.required$/.exec(path)?.[1];
      return body ? need(`${body}.type`, JSON.stringify(item)) : jsonFacts(path, item);
    });
  }
  return Object.entries(value).flatMap(([key, item]) =>
    PROSE.has(key) && typeof item === 'string' ? [] : jsonFacts(`${path}.${key}`, item),
  );
}

async function ddlFacts(root: string): Promise<string[]> {
  const { barrierDdl } = load<typeof import('tercet')>(root, 'tercet');
  const { busDdl } = load<typeof import('tercet/messaging')>(root, 'tercet/messaging');
  const facts: string[] = [];
  for (const dialect of ['sqlite', 'mysql', 'postgres'] as const) {
    const log = await runCommand(root, ['migrate', '--from', '0', '--store', STORES[dialect]]);
    const statements = {
      barrier: barrierDdl(dialect),
      bus: busDdl(dialect),
      log: log.replace(/^--.*/gm, '').split(/;$/m),
    };
    for (const [name, all] of Object.entries(statements)) {
      const lines = all.map((statement) => statement.trim().replace(/\s+/g, ' ')).filter(Boolean);
      facts.push(...lines.map((line) => `${name} on ${dialect}: ${line}`));
    }
  }
  return facts;
}

/** The suite `stored-formats` opens these. Their hashes show that nobody has written them again with later code. */
function fixtureFacts(root: string): string[] {
  const folder = join(root, 'test/stored-formats/fixtures');
  return readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name))
    .map((path) => `${relative(folder, path)}: ${hash('sha256', readFileSync(path))}`);
}

function load<Module>(root: string, specifier: string): Module {
  return createRequire(join(root, 'package.json'))(specifier) as Module;
}

async function runCommand(root: string, args: string[]): Promise<string> {
  const { bin } = load<{ bin: { tercet: string } }>(root, 'tercet/package.json');
  return (await promisify(execFile)(process.execPath, [join(root, bin.tercet), ...args], { env: {} })).stdout;
}
