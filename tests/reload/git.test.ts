import { execFileSync, spawn } from 'node:child_process';
import { existsSync, readdirSync, renameSync, statSync } from 'node:fs';
import { createServer } from 'node:https';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { testPki } from '../support/certificates.js';
import { managerWithFakes } from '../support/fakes.js';
import { failure, until } from '../support/managers.js';
import { listening } from '../support/servers.js';
import { FULL } from '../support/size.js';
import { childrenOf, cli, run, tempDir, write } from '../support/system.js';

const hasGit = (await run('git', ['--version'])).code === 0;

function repository() {
  const folder = join(tempDir(), 'repo.git');
  const git = (...args) =>
    execFileSync(
      'git',
      ['-C', folder, '-c', 'user.name=test', '-c', 'user.email=test@example.com', ...args],
      { encoding: 'utf8' },
    ).trim();
  const commit = (
    tag,
    text = `plugins: [{ name: p, type: fake, options: { tag: ${tag} }, work_dir: here }]`,
  ) => {
    write(join(folder, 'conf/my plugins.yaml'), text);
    if (!existsSync(join(folder, '.git'))) git('init', '-q', '-b', 'main');
    git('add', '.');
    git('commit', '-q', '--no-gpg-sign', '-m', 'change');
    return git('rev-parse', 'HEAD');
  };
  return {
    folder,
    git,
    commit,
    first: commit(1),
    url: (query = '') => `git+file://${folder}#conf/my%20plugins.yaml${query}`,
  };
}

async function from(url, options?) {
  const manager = managerWithFakes();
  await manager.loadFromConfig(url, options);
  return manager;
}

beforeEach(() => {
  vi.stubEnv('XDG_CACHE_HOME', tempDir());
  onTestFinished(() => void vi.unstubAllEnvs());
});

// `npm test` needs nothing but Node; .ci/run installs git, so there these always run.
describe.runIf(hasGit)('a config in git', () => {
  test.runIf(FULL)('is read at a branch, a tag, a commit or a short commit', async () => {
    const { git, commit, first, url } = repository();
    commit(2);
    git('tag', '-a', '--no-sign', '-m', 'release', 'v2');
    commit(3);
    const tags = [];
    for (const ref of ['', '?ref=main', '?ref=v2', `?ref=${first}`, `?ref=${first.slice(0, 8)}`])
      tags.push(await (await from(url(ref))).execute('p'));
    expect(tags).toEqual([3, 3, 2, 1, 1]);
  });

  test('has its relative paths from the working directory', async () => {
    const { commit, url } = repository();
    commit(0, 'plugins: [{ name: p, executable: ./run, enabled: false }]');
    expect((await from(url())).getPlugin('p').endpoint).toBe(join(process.cwd(), 'run'));
  });

  test('is polled, survives a bad commit and an outage, and starts from its last good copy', async () => {
    const { folder, commit, url } = repository();
    const manager = await from(url('?ref=main&poll=20ms'));
    commit(2);
    await expect.poll(() => manager.execute('p')).toBe(2);
    commit(0, 'plugins: [');
    await until(() => manager.events.reloadError.length > 0);
    renameSync(folder, `${folder}.away`);
    await until(() => manager.logged(/cannot be fetched/).length > 0);
    const fresh = await from(url('?ref=main&poll=20ms'));
    expect([
      await manager.execute('p'),
      await fresh.execute('p'),
      fresh.logged(/last good copy/).length,
    ]).toEqual([2, 2, 1]);
    const cache = join(process.env.XDG_CACHE_HOME, 'plugyard');
    expect(
      [cache, join(cache, readdirSync(cache)[0])].map((path) => statSync(path).mode & 0o777),
    ).toEqual([0o700, 0o600]);

    renameSync(`${folder}.away`, folder);
    commit(3);
    await expect
      .poll(() => Promise.all([manager.execute('p'), fresh.execute('p')]))
      .toEqual([3, 3]);
    await Promise.all([manager.shutdown(), fresh.shutdown()]);
    expect(childrenOf()).toEqual([]);
  });

  test('loses no commit to a dry run', async () => {
    const { commit, url } = repository();
    const manager = await from(url('?poll=500ms'));
    commit(2);
    expect((await manager.reloadConfig(undefined, { dryRun: true })).added).toEqual([]);
    await expect.poll(() => manager.execute('p')).toBe(2);
  });

  test('is not cached by the command line, which loads only what it can', async () => {
    const { commit, url } = repository();
    commit(0, 'plugins: [{ name: p, executable: ./missing }]');
    expect([
      (await cli(['-c', url(), 'list'])).code,
      readdirSync(process.env.XDG_CACHE_HOME),
    ]).toEqual([0, []]);
  });

  test('comes over ssh', async () => {
    const { folder } = repository();
    // Stands in for ssh: it runs the remote command here.
    vi.stubEnv(
      'GIT_SSH_COMMAND',
      write(join(tempDir(), 'ssh'), '#!/bin/sh\nfor last; do :; done\nexec sh -c "$last"\n', 0o755),
    );
    expect(
      await (await from(`git+ssh://git@localhost${folder}#conf/my%20plugins.yaml`)).execute('p'),
    ).toBe(1);
  });

  test('comes over https with credentials, never prompts, and never shows them', async () => {
    const [{ folder }, pki] = [repository(), await testPki()];
    const server = createServer(pki.server, (request, response) => {
      if (request.headers.authorization !== `Basic ${btoa('ci:CANARY-right')}`)
        return response.writeHead(401, { 'www-authenticate': 'Basic' }).end();
      const listing = request.method === 'GET';
      response.setHeader(
        'content-type',
        `application/x-git-upload-pack-${listing ? 'advertisement' : 'result'}`,
      );
      if (listing) response.write('001e# service=git-upload-pack\n0000');
      const git = spawn('git', [
        'upload-pack',
        '--stateless-rpc',
        ...(listing ? ['--advertise-refs'] : []),
        folder,
      ]);
      request.pipe(git.stdin.on('error', () => {}));
      git.stdout.pipe(response);
    });
    const { port } = await listening(server);
    vi.stubEnv('GIT_SSL_CAINFO', pki.caFile);
    vi.stubEnv('no_proxy', '127.0.0.1');
    const url = (password) =>
      `git+https://ci:${password}@127.0.0.1:${port}/repo.git#conf/my%20plugins.yaml`;
    const error = await failure(from(url('CANARY-wrong')));
    const manager = await from(url('CANARY-right'));
    expect([error.message, await manager.execute('p')]).toEqual([
      expect.stringContaining('cannot be fetched'),
      1,
    ]);
    expect(inspect([error, manager.logs], { depth: 9 })).not.toContain('CANARY');
  });

  test.each([
    ['#conf/nothing.yaml', /cannot be fetched.*nothing.yaml/],
    ['#a.yaml?ref=no-branch', /cannot be fetched/],
    ['#a.yaml?ref=--upload-pack=x', /ref is no branch/],
    ['#a.yaml?poll=5', /poll is not a duration/],
    ['#a.yaml?branch=main', /other than ref and poll/],
    ['', /names no file/],
  ])('with %j is refused', async (rest, pattern) => {
    expect((await failure(from(`git+file://${repository().folder}${rest}`))).message).toMatch(
      pattern,
    );
  });
});

test('a missing git program is named', async () => {
  vi.stubEnv('PATH', tempDir());
  expect((await failure(from('git+file:///nowhere#p.yaml'))).message).toContain(
    'git program is not on PATH',
  );
});
