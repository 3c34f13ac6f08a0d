import { writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import ts from 'typescript';
import { expect, onTestFinished, test } from 'vitest';
import { removeTemporaryDirectory } from '../support/cleanup.js';
import { generateClient } from './prisma-client.js';

const ROOT = join(import.meta.dirname, '../..');

const ON_PRISMA = `
import { Tercet } from 'tercet';
import { Bus } from 'tercet/messaging';
import { prismaDatabase } from 'tercet/prisma';
import { expectTypeOf } from 'vitest';
import type { Prisma, PrismaClient } from './generated/client.js';

declare const prisma: PrismaClient;
const tercet = new Tercet({ service: 'orders', db: prismaDatabase(prisma) });
tercet.tx satisfies Prisma.TransactionClient;
const annotated: Tercet<Prisma.TransactionClient> = new Tercet({ service: 'orders', db: prismaDatabase(prisma) });
expectTypeOf(await tercet.tx.counter.findMany()).toEqualTypeOf<{ id: number; n: number }[]>();
await prisma.$transaction((tx) => new Bus(tercet).publish(tx, 'counted', 1));

const extended = prisma.$extends({ result: { note: { label: { needs: {}, compute: () => 'a' } } } });
const { tx } = new Tercet({ service: 'orders', db: prismaDatabase(extended) });
expectTypeOf((await tx.note.findFirstOrThrow()).label).toEqualTypeOf<string>();

await tercet.tx.$disconnect();
`;

test("handlers get each library's own transaction, with the user's schema", { timeout: 180_000 }, async () => {
  const project = await generateClient('sqlite');
  onTestFinished(() => removeTemporaryDirectory(project));
  const fixtures = ['types.ts', 'commonjs.cts'].map((name) => join(import.meta.dirname, 'fixtures', name));
  const files = [join(project, 'on-prisma.ts'), ...fixtures] as const;
  writeFileSync(files[0], ON_PRISMA);
  const { config } = ts.readConfigFile(join(ROOT, 'tsconfig.json'), ts.sys.readFile);
  const program = ts.createProgram(files, ts.parseJsonConfigFileContent(config, ts.sys, ROOT).options);
  const errors = files.flatMap((path) =>
    program
      .getSemanticDiagnostics(program.getSourceFile(path))
      .map(({ messageText }) => `${basename(path)}: ${ts.flattenDiagnosticMessageText(messageText, '\n')}`),
  );
  expect(errors).toEqual([expect.stringMatching(/^on-prisma\.ts: Property '\$disconnect' does not exist/)]);
});
