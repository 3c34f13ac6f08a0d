// Finds what the package promises: its exports, and every declaration that their signatures lead to.
import { readFileSync } from 'node:fs';
import { join, resolve, sep } from 'node:path';
import ts from 'typescript';

export interface Item {
  /** The name that it is exported under, or else its own. */
  name: string;
  /** More than one for overloads, and for a value and a type of one name. */
  declarations: ts.Declaration[];
  /** The package's own names in its signature, as they are spelt there. */
  uses: Map<string, Item>;
  /** Other packages' names in its signature, and where they come from. */
  imports: Map<string, string>;
}

export interface EntryPoint {
  /** As it is imported: `tercet/kafka`. */
  specifier: string;
  exported: Item[];
  /** Exported here, and described with an earlier entry point that exports it too. */
  reexported: Map<string, Item>;
  /** What importing it adds to other packages' types. */
  augmented: Item[];
  /** Exported nowhere, and reached by no earlier entry point. */
  reachable: Item[];
}

interface Manifest {
  name: string;
  exports: Record<string, string | { types: string }>;
}

/** Reads the built declarations, which are what a user's compiler sees: nothing marked internal is in them. */
export function readSurface(root: string): EntryPoint[] {
  const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8')) as Manifest;
  const files = Object.entries(manifest.exports).flatMap(([subpath, target]) =>
    typeof target === 'string' ? [] : [{ specifier: manifest.name + subpath.slice(1), path: join(root, target.types) }],
  );
  const options = { module: ts.ModuleKind.NodeNext, types: [] };
  const program = ts.createProgram({ rootNames: files.map(({ path }) => path), options });
  const checker = program.getTypeChecker();
  const items = new Map<ts.Symbol, Item>();

  const behindAlias = (symbol: ts.Symbol) =>
    symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
  const ownDeclarations = (symbol: ts.Symbol) =>
    (symbol.declarations ?? []).filter(
      (node) => resolve(node.getSourceFile().fileName).startsWith(join(root, 'dist') + sep) && isTopLevel(node),
    );

  function add(symbol: ts.Symbol, name: string, list: Item[]): Item {
    const item = newItem(name, ownDeclarations(symbol));
    items.set(symbol, item);
    list.push(item);
    return item;
  }

  function follow(item: Item, node: ts.Node, reachable: Item[]): void {
    const symbol = ts.isIdentifier(node) && checker.getSymbolAtLocation(node);
    if (symbol) {
      const target = behindAlias(symbol);
      const source = importedFrom(symbol);
      if (ownDeclarations(target).length > 0) {
        const used = items.get(target) ?? add(target, target.name, reachable);
        if (used !== item) item.uses.set(node.text, used);
      } else if (source) item.imports.set(node.text, source);
    }
    ts.forEachChild(node, (child) => follow(item, child, reachable));
  }

  const entryPoints = files.map(({ specifier, path }) => {
    const file = program.getSourceFile(path);
    const module = file && checker.getSymbolAtLocation(file);
    if (!file || !module) throw new Error(`${specifier} has no declarations at ${path}. Run "npm run build".`);
    const augmented = file.statements.filter(ts.isModuleDeclaration).filter(({ name }) => ts.isStringLiteral(name));
    const entry: EntryPoint = {
      specifier,
      exported: [],
      reexported: new Map(),
      augmented: augmented.map((node) => newItem(node.name.text, [node])),
      reachable: [],
    };
    for (const symbol of checker.getExportsOfModule(module).toSorted(byName)) {
      const target = behindAlias(symbol);
      if (ownDeclarations(target).length === 0) throw new Error(`${specifier} does not declare its ${symbol.name}.`);
      const known = items.get(target);
      if (known) entry.reexported.set(symbol.name, known);
      else add(target, symbol.name, entry.exported);
    }
    entry.exported.sort((a, b) => Number(a.declarations.every(isType)) - Number(b.declarations.every(isType)));
    return entry;
  });

  for (const { exported, augmented, reachable } of entryPoints) {
    // The last list grows while it is walked.
    for (const list of [exported, augmented, reachable]) {
      for (const item of list) for (const node of item.declarations) follow(item, node, reachable);
    }
    reachable.sort(byName);
  }
  return entryPoints;
}

/** The statement that a declaration is, or is the variable of. */
export function statementOf(declaration: ts.Declaration): ts.Node {
  return ts.isVariableDeclaration(declaration) ? declaration.parent.parent : declaration;
}

export function isType(declaration: ts.Declaration): boolean {
  return ts.isInterfaceDeclaration(declaration) || ts.isTypeAliasDeclaration(declaration);
}

function newItem(name: string, declarations: ts.Declaration[]): Item {
  return { name, declarations, uses: new Map(), imports: new Map() };
}

function isTopLevel(declaration: ts.Declaration): boolean {
  return !ts.isSourceFile(declaration) && ts.isSourceFile(statementOf(declaration).parent);
}

function importedFrom(symbol: ts.Symbol): string | undefined {
  const specifier = ts.findAncestor(symbol.declarations?.[0], ts.isImportDeclaration)?.moduleSpecifier;
  return specifier && ts.isStringLiteral(specifier) && !specifier.text.startsWith('.') ? specifier.text : undefined;
}

/** By code unit, since the order of a locale differs between machines. */
function byName(a: { name: string }, b: { name: string }): number {
  return Number(a.name > b.name) - Number(a.name < b.name);
}
