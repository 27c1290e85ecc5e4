import {
  linkSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { createServer } from 'node:https';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { testPki } from '../support/certificates.js';
import { dropIn, pluginSource, replace } from '../support/drop-ins.js';
import { managerWithFakes } from '../support/fakes.js';
import { load, OFF, outcome, pluginOf, sample, steadyLoad, until } from '../support/managers.js';
import { listening } from '../support/servers.js';
import { tempDir, write } from '../support/system.js';

const textOf = (tag, more = '') =>
  `plugins: [{ name: p, type: fake, options: { tag: ${tag} } }]\n${more}`;

async function watching(path = write(join(tempDir(), 'plugins.yaml'), textOf(0))) {
  const manager = managerWithFakes();
  await manager.loadFromConfig(path, { watch: true });
  return { manager, path, becomes: (tag) => expect.poll(() => manager.execute('p')).toBe(tag) };
}

/** Stops the slow poll, so that only file events can bring a change. */
function withoutPoll() {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
}

test.each([
  ['in-place writes', (path, text) => writeFileSync(path, text)],
  ['rename-style saves', replace],
  ['delete-then-create', (path, text) => [rmSync(path), writeFileSync(path, text)]],
])('three %s in a row are all seen', async (_, save) => {
  withoutPoll();
  const { path, becomes } = await watching();
  for (const tag of [1, 2, 3]) {
    save(path, textOf(tag));
    await becomes(tag);
  }
});

test('three Kubernetes ConfigMap swaps in a row are all seen', async () => {
  withoutPoll();
  const folder = tempDir();
  const swap = (tag) => {
    write(join(folder, `..v${tag}/plugins.yaml`), textOf(tag));
    symlinkSync(`..v${tag}`, join(folder, '..data_tmp'));
    renameSync(join(folder, '..data_tmp'), join(folder, '..data'));
    rmSync(join(folder, `..v${tag - 1}`), { recursive: true, force: true });
  };
  swap(0);
  symlinkSync('..data/plugins.yaml', join(folder, 'plugins.yaml'));
  const { becomes } = await watching(join(folder, 'plugins.yaml'));
  for (const tag of [1, 2, 3]) {
    swap(tag);
    await becomes(tag);
  }
});

test('a change that sends no event is caught by the poll', async () => {
  const { path, becomes } = await watching();
  const elsewhere = join(tempDir(), 'link');
  linkSync(path, elsewhere);
  for (const tag of [1, 2]) {
    writeFileSync(elsewhere, textOf(tag));
    await becomes(tag);
  }
});

test('the watch survives its folder being replaced', async () => {
  const { path, becomes } = await watching();
  for (const tag of [1, 2]) {
    rmSync(dirname(path), { recursive: true });
    mkdirSync(dirname(path));
    writeFileSync(path, textOf(tag));
    await becomes(tag);
  }
});

test('after 100 quick writes the last one is live', async () => {
  const { manager, path, becomes } = await watching();
  for (let tag = 1; tag <= 100; tag++) {
    writeFileSync(path, textOf(tag));
    await new Promise((resolve) => setImmediate(resolve));
  }
  await becomes(100);
  await expect.poll(manager.openLabels).toEqual(['p:100']);
});

test('an empty, missing or invalid file keeps the last good config; only [] removes all', async () => {
  const { manager, path } = await watching();
  const lastOk = async () => sample(await manager.metricsText(), 'plugyard_last_reload_successful');
  for (const [spoil, pattern] of [
    [() => write(path, ''), /PLUGIN_1009/],
    [() => rmSync(path), /does not exist/],
    [() => write(path, 'plugins: [{ na'), /:1:/],
  ]) {
    spoil();
    await expect.poll(() => manager.events.reloadError.at(-1)?.message).toMatch(pattern);
    expect([await manager.execute('p'), await lastOk()]).toEqual([0, 0]);
  }
  write(path, textOf(0));
  await expect.poll(lastOk).toBe(1);
  write(path, 'plugins: []');
  await expect.poll(() => manager.listPlugins()).toEqual([]);
});

test('a config that failed only its gate is tried again by itself', async () => {
  const { manager, path, becomes } = await watching();
  manager.sick.add('p:1');
  write(path, textOf(1, 'reload: { health_check_timeout: 100ms }'));
  await until(() => manager.events.reloadError.length > 0);
  manager.sick.clear();
  await becomes(1);
});

test('a save that meets a passing system error is tried again by itself', async () => {
  const { manager, path, becomes } = await watching();
  let failures = 1;
  manager.registerFactory('tight', () =>
    failures-- > 0 ? Promise.reject(new Error('spawn EMFILE')) : pluginOf('q', () => 1),
  );
  write(path, 'plugins: [{ name: p, type: fake, options: { tag: 1 } }, { name: q, type: tight }]');
  await becomes(1);
  expect(manager.events.reloadError).toHaveLength(1);
});

test('a reload of the very save that the watcher has seen waits for its gate', async () => {
  const { manager, path } = await watching();
  manager.sick.add('p:1');
  write(path, textOf(1));
  const reloaded = outcome(manager.reloadConfig());
  await until(() => manager.getMetrics().plugins.p.healthCheckFailures >= 8);
  manager.sick.clear();
  expect(await reloaded).toBe('success');
});

test('the watch moves with the source', async () => {
  const { manager, becomes } = await watching();
  const other = write(join(tempDir(), 'other.yaml'), textOf(1));
  await manager.reloadConfig(other);
  write(other, textOf(2));
  await becomes(2);
});

test('a replaced executable swaps in that one plugin, and a broken one leaves the old serving', async () => {
  const folder = tempDir();
  const [one, other] = [dropIn(join(folder, 'one')), dropIn(join(folder, 'other'))];
  const path = write(
    join(folder, 'p.yaml'),
    'reload: { strategy: recreate }\nplugins: [{ name: one, executable: ./one }, { name: other, executable: ./other }]',
  );
  const manager = await load(path, { watch: true });
  const tagOf = async (name) => (await manager.execute(name, {})).tag;
  const { pids } = manager.getPlugin('other');
  const traffic = steadyLoad(4, () => manager.execute('one', {}));
  utimesSync(other, new Date(), new Date());
  dropIn(one, { tag: 'second' });
  await expect.poll(() => tagOf('one')).toBe('second');
  await expect
    .poll(() => manager.events.reload)
    .toMatchObject([{ updated: [{ name: 'one', changes: ['executable'] }] }]);
  expect(manager.getPlugin('other').pids).toEqual(pids);

  write(one, pluginSource({ tag: 'third' }).slice(0, 200));
  await until(() => manager.events.reloadError.length > 0);
  expect(await tagOf('one')).toBe('second');
  // Neither that, nor a spoilt config, holds up another plugin's new file.
  write(path, 'plugins: [');
  dropIn(other, { tag: 'new' });
  await expect.poll(() => tagOf('other')).toBe('new');
  expect((await traffic.stop()).errors).toEqual([]);
});

test('a renewed client certificate and a changed schema file are taken up', async () => {
  const pki = await testPki();
  const server = createServer(
    { ...pki.server, ca: pki.ca, requestCert: true },
    ({ socket }, response) =>
      response.end(JSON.stringify({ data: socket.getPeerCertificate().subject.CN })),
  );
  const { port } = await listening(server);
  const auth = { method: 'mtls', ca_file: pki.caFile, ...(await pki.clientFiles('first')) };
  const request_schema = write(join(tempDir(), 's.json'), { type: 'object' });
  const manager = await load(
    {
      plugins: [
        {
          name: 'p',
          endpoint: `https://127.0.0.1:${port}`,
          auth,
          request_schema,
          health_check: OFF,
        },
      ],
    },
    { watch: true },
  );
  expect(await manager.execute('p', {})).toBe('first');
  const oldKey = readFileSync(auth.key_file);
  await pki.clientFiles('renewed');
  expect(readFileSync(auth.key_file)).not.toEqual(oldKey);
  await expect.poll(() => manager.execute('p', {})).toBe('renewed');
  write(request_schema, { type: 'string' });
  await expect.poll(() => outcome(manager.execute('p', {}))).toBe('PLUGIN_1208');
});
