import { pathToFileURL } from 'node:url';
import { beforeAll, describe } from 'vitest';
import { ROOT } from '../docs/pages.js';
import { testGeneratedProject } from './generated-project.js';
import { testPlainInstall } from './plain-install.js';
import { offerPrebuiltSqlite, Project, SLOW_MS } from './project.js';

// This is also the test of a fresh clone: npm installs the development dependencies in one, and runs `prepare` there.
describe('installed from a git URL', () => {
  const project = new Project('project');
  const repository = new Project('repository');
  const url = `git+${pathToFileURL(repository.directory).href}`;

  beforeAll(async () => {
    await offerPrebuiltSqlite();
    repository.copyFrom(ROOT, ['.git', 'node_modules', 'dist', 'python']);
    await repository.run('git', 'init', '--quiet');
    await repository.run('git', 'add', '--all');
    const author = ['-c', 'user.name=test', '-c', 'user.email=test@example.com', '-c', 'commit.gpgsign=false'];
    await repository.run('git', ...author, 'commit', '--quiet', '--message', 'Sources');

    project.write('package.json', { private: true });
    await project.run('npm', 'install', url);
  }, SLOW_MS);

  testPlainInstall(project);
  testGeneratedProject(() => url);
});
