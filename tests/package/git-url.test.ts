import { mkdtempSync } from 'node:fs';
import { expect, test } from 'vitest';
import { read, STRICT } from '../support/markdown.js';
import { ROOT, tempDir } from '../support/system.js';
import { expectWorkingInstall, Project } from './projects.js';
import { followGuide, followReadme } from './reader.js';

test('installed from a git URL, it does the main job, and the README and the guide work', async () => {
  const project = Project.create(tempDir());
  await project.install(`git+file://${ROOT.replace(/\/$/, '')}`);
  await expectWorkingInstall(project, { cli: ['npx', 'plugyard'] });

  const { devDependencies } = JSON.parse(read('package.json'));
  await project.install(
    ...['typescript', '@types/node'].map((name) => `${name}@${devDependencies[name]}`),
  );
  expect((await project.run('npx', 'tsc', ...STRICT, 'everything.mts')).stdout).toBe('');

  // Folders below the project find its plugyard, which saves a clone and a build for each page.
  await followReadme(mkdtempSync(project.path('readme-')), '');
  await followGuide(mkdtempSync(project.path('guide-')), '');
});
