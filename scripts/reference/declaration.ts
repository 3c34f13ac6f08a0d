// Writes one declaration as Markdown: its signature, and its TSDoc as prose.
import { format } from 'prettier';
import ts from 'typescript';
import { isType, statementOf } from './surface.js';

const FORMAT = { parser: 'typescript', singleQuote: true, printWidth: 120 };
const EXPORT_KEYWORDS = /^(export )?(default )?(declare (?!module))?/;

export function kindOf(declaration: ts.Declaration): string {
  if (ts.isClassDeclaration(declaration)) return 'class';
  if (ts.isFunctionDeclaration(declaration)) return 'function';
  if (ts.isInterfaceDeclaration(declaration)) return 'interface';
  if (ts.isTypeAliasDeclaration(declaration)) return 'type';
  if (ts.isEnumDeclaration(declaration)) return 'enum';
  return ts.isModuleDeclaration(declaration) ? 'module' : 'const';
}

/** The node's TSDoc, with its tags written out. Empty if it has none. */
export function proseOf(node: ts.Node): string {
  const comment = /\/\*\*((?:(?!\*\/).)*)\*\/\s*$/s.exec(node.getFullText().slice(0, node.getLeadingTriviaWidth()));
  const text = (comment?.[1] ?? '').replace(/^ *\*? ?/gm, '');
  // Only these names are tags: a line of an example may start with a decorator.
  return text
    .split(/^(?=@(?:example|throws|param|returns|deprecated|see)\b)/m)
    .map((block) => {
      const [, tag = '', body = ''] = /^(?:@(\w+)\s*)?(.*)$/s.exec(block.trim()) ?? [];
      if (tag === 'example') return exampleOf(body);
      return tag ? `**${tag.charAt(0).toUpperCase()}${tag.slice(1)}** ${body}` : body;
    })
    .filter(Boolean)
    .join('\n\n');
}

function exampleOf(body: string): string {
  const text = body.replaceAll('\\@', '@');
  return text.includes('```') ? text.replace(/^```ts$/gm, '```typescript') : fenced(text);
}

/** The members of a class get a heading each. Those of a type stay in its signature, with their comments. */
export async function describeDeclaration(declaration: ts.Declaration, name: string): Promise<string[]> {
  const statement = statementOf(declaration);
  const source = statement.getText().replace(EXPORT_KEYWORDS, '');
  // A type can be long, so its summary comes first.
  if (isType(declaration)) return [proseOf(statement), fenced(await tidy(source))];
  if (!ts.isClassDeclaration(declaration)) return [fenced(await tidy(source)), proseOf(statement)];

  const head = statement.getText().slice(0, declaration.members.pos - statement.getStart() - 1);
  const blocks = [fenced(head.replace(EXPORT_KEYWORDS, '').trim()), proseOf(statement)];
  let previous = '';
  for (const member of declaration.members.filter(isVisible)) {
    const title = member.name ? `${name}.${member.name.getText()}` : `new ${name}`;
    if (title !== previous) blocks.push(`### ${title}`);
    previous = title;
    const lines = (await tidy(`abstract class C { ${member.getText()} }`)).split('\n').slice(1, -1);
    blocks.push(fenced(lines.map((line) => line.slice(2)).join('\n')), proseOf(member));
  }
  return blocks;
}

/** A private constructor is shown, since it takes away the default one. */
function isVisible(member: ts.ClassElement): boolean {
  if (!member.name) return true;
  return !ts.isPrivateIdentifier(member.name) && !(ts.getCombinedModifierFlags(member) & ts.ModifierFlags.Private);
}

async function tidy(source: string): Promise<string> {
  return (await format(source, FORMAT)).trim();
}

/** Not `ts`, which marks the docs' examples that must compile by themselves. */
function fenced(code: string): string {
  return `\`\`\`typescript\n${code}\n\`\`\``;
}
