import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { managerWithFakes } from '../support/fakes.js';
import { failure } from '../support/managers.js';
import { FULL, sized } from '../support/size.js';
import { run, tempDir, write } from '../support/system.js';

const hasGit = (await run('git', ['--version'])).code === 0;
const BALLAST_BYTES = 1_000_000;
const FILTERS = { 'uploadpack.allowFilter': 'true' };

/** A repository with a config and a large file, behind a stand-in for ssh that counts its bytes. */
function remote(settings = {}, format = 'sha1') {
  const folder = tempDir();
  const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.com'];
  const git = (...args) =>
    execFileSync('git', ['-C', folder, ...identity, ...args], { encoding: 'utf8' }).trim();
  git('init', '-q', '-b', 'main', `--object-format=${format}`);
  for (const setting of Object.entries(settings)) git('config', ...setting);
  write(join(folder, 'conf/ballast'), randomBytes(BALLAST_BYTES));
  const commit = (tag) => {
    write(
      join(folder, 'conf/p.yaml'),
      `plugins: [{ name: p, type: fake, options: { tag: ${tag} } }]`,
    );
    git('add', '.');
    git('commit', '-q', '--no-gpg-sign', '-m', 'change');
    return git('rev-parse', 'HEAD');
  };
  const sent = write(join(tempDir(), 'sent'), '');
  const ssh = `#!/bin/sh\nfor last; do :; done\nsh -c "$last" | tee -a '${sent}'\n`;
  vi.stubEnv('GIT_SSH_COMMAND', write(join(tempDir(), 'ssh'), ssh, 0o755));
  vi.stubEnv('GIT_SSH_VARIANT', 'ssh');
  const load = async (rest = 'p.yaml') => {
    const manager = managerWithFakes();
    await manager.loadFromConfig(`git+ssh://git@localhost${folder}#conf/${rest}`);
    return manager;
  };
  const tagAt = async (ref) => (await load(`p.yaml?ref=${ref}`)).execute('p');
  return { git, commit, first: commit(1), load, tagAt, bytesSent: () => statSync(sent).size };
}

beforeEach(() => {
  vi.stubEnv('XDG_CACHE_HOME', tempDir());
  onTestFinished(() => void vi.unstubAllEnvs());
});

describe.runIf(hasGit)('a fetch from git', () => {
  test.each(sized(['sha1'], ['sha1', 'sha256']))(
    'leaves other files on a %s server that filters',
    async (format) => {
      const { commit, first, tagAt, bytesSent } = remote(FILTERS, format);
      commit(2);
      const tags = [];
      for (const ref of ['HEAD', 'main', first, first.slice(0, 8)]) tags.push(await tagAt(ref));
      expect(tags).toEqual([2, 2, 1, 1]);
      expect(bytesSent()).toBeLessThan(BALLAST_BYTES);
    },
  );

  test('leaves them there for a path that does not exist, too', async () => {
    const { load, bytesSent } = remote(FILTERS);
    expect((await failure(load('nothing.yaml'))).message).toMatch(/nothing.yaml' does not exist/);
    expect(bytesSent()).toBeLessThan(BALLAST_BYTES);
  });

  test.each(
    [
      ['has no filters', {}, 'ssh'],
      ['bans this filter', { ...FILTERS, 'uploadpackfilter.blob:none.allow': 'false' }, 'ssh'],
      // With the simple variant of ssh, git speaks version 0 of its protocol.
      ['filters, but gives out no single file', FILTERS, 'simple'],
    ].slice(0, sized(1, Infinity)),
  )('takes the whole commit from a server that %s', async (_, settings, variant) => {
    const { tagAt, bytesSent } = remote(settings);
    vi.stubEnv('GIT_SSH_VARIANT', variant);
    expect([await tagAt('main'), Math.floor(bytesSent() / BALLAST_BYTES)]).toEqual([1, 1]);
  });

  test.runIf(FULL).each([
    ['sha256', 'sha1'],
    ['sha1', 'sha256'],
  ])(
    'reads a commit of a %s repository with no HEAD, where git defaults to %s',
    async (format, other) => {
      const { git, first, tagAt } = remote({}, format);
      git('symbolic-ref', 'HEAD', 'refs/heads/unborn');
      vi.stubEnv('GIT_DEFAULT_HASH', other);
      expect(await tagAt(first)).toBe(1);
    },
  );
});
