// Puts the .proto files, compiled, among the generated code, so that reflection needs no file at run time.
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from './command.js';

const args = [
  'build',
  '--exclude-source-info',
  '--as-file-descriptor-set',
  '--exclude-path',
  'proto/grpc/reflection',
  '-o',
  '-',
];
const base64 = execFileSync(join(ROOT, 'node_modules/.bin/buf'), args, { cwd: ROOT }).toString('base64');
const code = `// Made by "npm run generate". A FileDescriptorSet, in base64.\nexport const DESCRIPTORS: string = '${base64}';\n`;
writeFileSync(join(ROOT, 'packages/protocol/generated/descriptors.ts'), code);
