import ts from 'typescript';
import { readSurface } from '../../scripts/reference/surface.js';
import { need } from './facts.js';

const printer = ts.createPrinter({ removeComments: true });

/** What each entry point exports, and each part of every type that those lead to. */
export function typeFacts(root: string): string[] {
  const facts = readSurface(root).flatMap(({ specifier, exported, reexported, augmented, reachable }) => [
    ...[...exported.map(({ name }) => name), ...reexported.keys()].map((name) => `${specifier}: exports ${name}`),
    ...[...exported, ...augmented, ...reachable].flatMap(({ name, declarations }) =>
      overloaded(name, declarations).flatMap(([subject, node]) => factsOf(subject, node)),
    ),
  ]);
  return [...withoutOptionalNeeds(facts), ...typesAsTheirBases(facts)];
}

/** Users meet a table of settings only as `Partial<Settings>`, unless it is exported. */
function withoutOptionalNeeds(facts: readonly string[]): string[] {
  const partial = facts.flatMap((fact) => /: extends Partial<(\w+)>$/.exec(fact)?.[1] ?? []);
  const hidden = partial.filter((name) => !facts.some((fact) => fact.endsWith(`: exports ${name}`)));
  return facts.filter((fact) => !hidden.some((name) => fact.startsWith(need(name, ''))));
}

/** A result may become a type that extends the released one. So may an argument, if all that it adds is optional. */
function typesAsTheirBases(facts: readonly string[]): string[] {
  return facts.flatMap((fact) => {
    const [, type, base] = /^(\w+): extends (\w+)$/.exec(fact) ?? [];
    if (!type || !base) return [];
    const mayAddNeeds = [need(type, ''), `${type}: always has `, `${type}: extends `];
    const needsMore = facts.some((other) => other !== fact && mayAddNeeds.some((start) => other.startsWith(start)));
    const used = new RegExp(`(?<= result: (Promise<)?${needsMore ? '' : '| argument \\d+: '})${type}(?=>?$)`);
    return facts.filter((use) => used.test(use)).map((use) => use.replace(used, base));
  });
}

function factsOf(subject: string, node: ts.Node): string[] {
  if (ts.isFunctionLike(node)) return signatureFacts(subject, node);
  if (ts.isClassDeclaration(node) || ts.isInterfaceDeclaration(node)) {
    const bases = node.heritageClauses?.flatMap(({ types }) => types) ?? [];
    return [...bases.map((base) => `${subject}: extends ${textOf(base)}`), ...memberFacts(subject, node)];
  }
  if (ts.isTypeLiteralNode(node)) return memberFacts(subject, node);
  if (ts.isUnionTypeNode(node)) return node.types.map((type) => `${subject}: ${textOf(type)}`);
  if (ts.isTypeOperatorNode(node) && ts.isTupleTypeNode(node.type)) {
    return node.type.elements.map((element) => `${subject}: holds ${textOf(element)}`);
  }
  const isAlias = ts.isTypeAliasDeclaration(node) || ts.isVariableDeclaration(node);
  const isProperty = ts.isPropertySignature(node) || ts.isPropertyDeclaration(node);
  return (isAlias || isProperty) && node.type ? factsOf(subject, node.type) : [`${subject}: ${textOf(node)}`];
}

function signatureFacts(subject: string, { parameters, typeParameters, type }: ts.SignatureDeclaration): string[] {
  // An argument's `unknown` may become a last type parameter that is `any` unless it is inferred.
  const last = typeParameters?.at(-1);
  const inferred = last?.default?.kind === ts.SyntaxKind.AnyKeyword && new RegExp(`(?<=, )${last.name.text}(?=[,>])`);
  const asBefore = (fact: string): string[] =>
    inferred && inferred.test(fact) ? [fact, fact.replace(inferred, 'unknown')] : [fact];
  const returnsNothing = !type || /^(void|Promise<void>)$/.test(textOf(type));
  return [
    `${subject}: can be called`,
    ...parameters.flatMap((parameter, index) => [
      ...(parameter.type ? factsOf(`${subject} argument ${index + 1}`, parameter.type).flatMap(asBefore) : []),
      ...(parameter.questionToken || parameter.dotDotDotToken ? [] : [need(subject, `argument ${index + 1}`)]),
    ]),
    ...(returnsNothing ? [] : factsOf(`${subject} result`, type).map(withoutAddedFields)),
  ];
}

function withoutAddedFields(result: string): string {
  return result.replace(/(?<=Promise<\w+) & \{[^}]*\}(?=>$)/, '');
}

/** The project marks what it gives out as `readonly`. Any other required property is one that users fill in. */
function memberFacts(subject: string, owner: ts.ObjectTypeDeclaration): string[] {
  const has = (node: ts.Declaration, flag: ts.ModifierFlags) => (ts.getCombinedModifierFlags(node) & flag) !== 0;
  const nameOf = (member: ts.NamedDeclaration) => (member.name ? textOf(member.name) : '()');
  const members = [...owner.members].filter(
    (member) => !has(member, ts.ModifierFlags.Private) && !nameOf(member).startsWith('#'),
  );
  return [...new Set(members.map(nameOf))].flatMap((name) => {
    const alike = members.filter((member) => nameOf(member) === name);
    const required = alike.filter((member) => ts.isPropertySignature(member) && !member.questionToken);
    return [
      `${subject}: has ${name}`,
      ...required.map((member) =>
        has(member, ts.ModifierFlags.Readonly) ? `${subject}: always has ${name}` : need(subject, name),
      ),
      ...overloaded(`${subject}.${name}`, alike).flatMap(([member, node]) => factsOf(member, node)),
    ];
  });
}

function overloaded(name: string, nodes: readonly ts.Node[]): [string, ts.Node][] {
  return nodes.map((node, index) => [index === 0 ? name : `${name} (${index + 1})`, node]);
}

/** Without what a move or another layout would change. */
function textOf(node: ts.Node): string {
  const text = printer.printNode(ts.EmitHint.Unspecified, node, node.getSourceFile());
  return text
    .replace(/import\(["'][^)]*\)\./g, '')
    .replaceAll('"', "'")
    .replace(/\s+/g, ' ');
}
