// Runs a page's example as it is written, with real things behind the names that fixtures/surroundings.d.ts declares.
import type { Knex } from 'knex';
import * as product from 'tercet';
import type { Bus } from 'tercet/messaging';
import ts from 'typescript';
import { onTestFinished } from 'vitest';
import { createDatabase, type Engine } from '../support/databases.js';
import { World } from '../support/world.js';

type Closable = Record<'end' | 'close' | 'destroy' | '$disconnect', () => Promise<void>>;
type Seats = { hold(seat: string): Promise<void> };

/** What an example declared at its top level. Each has only some of these. */
export interface Declared extends Record<'pool' | 'prisma' | 'dataSource' | 'sequelize', Closable> {
  db: { $client: Closable };
  tercet: product.Tercet;
  bus: Bus;
  hold: Seats['hold'];
  seats: Seats;
  Seats: new () => Seats;
  AppModule: new () => object;
  trip: product.Saga<object, object>;
  checkout: product.Saga<object, object>;
  payout: product.Saga<object, number>;
  id: string;
  payment: object;
  lock: object;
  report: { summary: string };
}

interface RunOptions {
  /** Stand-ins for modules that the example imports. */
  modules?: Record<string, unknown>;
  /** Further names that it takes as given. */
  given?: Record<string, unknown>;
  /** Text to replace, such as an address. */
  replace?: Record<string, string>;
}

const AsyncFunction = (async () => {}).constructor as new (
  ...parts: string[]
) => (...args: unknown[]) => Promise<Declared>;

export class Stage {
  /** What the example gave to `console.log`. */
  readonly printed: unknown[][] = [];
  readonly #instances: product.Tercet[] = [];

  private constructor(
    readonly world: World,
    readonly url: string,
    readonly db: Knex,
    readonly tercet: product.Tercet,
  ) {
    onTestFinished(async () => void (await Promise.all(this.#instances.map((instance) => instance.stop()))));
  }

  /** `tables` are SQL definitions, as `seat (id TEXT)`. The given `tercet` is running. */
  static async create(engine: Engine, tables: readonly string[] = []): Promise<Stage> {
    // A log of its own, since examples share their keys and topics.
    const world = await World.create('sqlite', { store: 'sqlite::memory:', listen: '127.0.0.1:0' });
    const { url } = await createDatabase(engine);
    const db = world.open(url);
    for (const table of tables) {
      const [name, ...columns] = table.split(' ');
      await db.raw(`CREATE TABLE ?? ${columns.join(' ').replaceAll('TEXT', 'VARCHAR(100)')}`, [name!]);
    }
    return new Stage(world, url, db, await world.service('shop', { db }));
  }

  /** Another running service, on the same database. */
  service(name: string): Promise<product.Tercet> {
    return this.world.service(name, { db: this.db });
  }

  async run(example: string, { modules = {}, given = {}, replace = {} }: RunOptions = {}): Promise<Declared> {
    let source = example;
    for (const [text, instead] of Object.entries({ '127.0.0.1:7091': this.world.coordinator.address!, ...replace })) {
      if (text in replace && !source.includes(text)) throw new Error(`The example no longer has ${text}`);
      source = source.replaceAll(text, instead);
    }
    const instances = this.#instances;
    const Tercet = new Proxy(product.Tercet, {
      construct: (Type, [options]: [product.TercetOptions]) => instances[instances.push(new Type(options)) - 1]!,
    });
    // Nest finds its provider by the class itself, and stops its own instance.
    const forNest = source.includes("from '@nestjs/");
    const loaded: Record<string, unknown> = { tercet: forNest ? product : { ...product, Tercet }, ...modules };
    for (const { fileName } of ts.preProcessFile(source).importedFiles) {
      loaded[fileName] ??= { __esModule: true, ...((await import(fileName)) as object) };
    }
    const names: Record<string, unknown> = {
      ...{ Tercet, Tcc: product.Tcc, tercet: this.tercet, db: this.db, order: 'o-1' },
      move: { account: 'A', cents: 30 },
      process: { env: { DATABASE_URL: this.url } },
      console: { log: (...parts: unknown[]) => void this.printed.push(parts) },
      exports: {},
      require: (name: string) => loaded[name],
      ...given,
    };
    const compilerOptions = {
      ...{ target: ts.ScriptTarget.ES2022, module: ts.ModuleKind.CommonJS },
      ...{ experimentalDecorators: forNest, emitDecoratorMetadata: forNest },
    };
    const { outputText } = ts.transpileModule(source, { compilerOptions });
    // In a block, so that the example may declare a name that is also given.
    const body = `{\n${outputText}\nreturn { ${declaredIn(source).join(', ')} };\n}`;
    return new AsyncFunction(...Object.keys(names), body)(...Object.values(names));
  }
}

function declaredIn(source: string): string[] {
  const { statements } = ts.createSourceFile('example.ts', source, ts.ScriptTarget.ES2022);
  const namesOf = (name: ts.BindingName): string[] =>
    ts.isIdentifier(name) ? [name.text] : name.elements.flatMap((part) => ('name' in part ? namesOf(part.name) : []));
  return statements.flatMap((statement) => {
    if (ts.isClassDeclaration(statement)) return statement.name?.text ?? [];
    if (!ts.isVariableStatement(statement)) return [];
    return statement.declarationList.declarations.flatMap(({ name }) => namesOf(name));
  });
}
