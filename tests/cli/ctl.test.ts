import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { askAll } from '../../src/cli/ctl/client.js';
import { findSocket } from '../../src/cli/ctl/find-socket.js';
import { leaveStale } from '../support/control.js';
import { dropIn } from '../support/drop-ins.js';
import { load, newManager, pluginOf, until } from '../support/managers.js';
import { listening } from '../support/servers.js';
import { cli, fixture, forkReady, kill, ROOT, tempDir, write } from '../support/system.js';

const socketsIn = (folder) => readdirSync(folder).filter((name) => name.startsWith('c.sock'));

test('ctl reaches each worker of a cluster, and no call fails through restart and reload', async () => {
  const cwd = tempDir();
  const save = (tag) =>
    write(join(cwd, 'plugins.yaml'), {
      control_socket: 'c.sock',
      plugins: [{ name: 'p', executable: dropIn(join(cwd, tag), { tag }) }],
    });
  const ctl = (...args) => cli(['ctl', ...args], { cwd });
  const status = async () => JSON.parse((await ctl('status', '--json')).stdout).processes;
  const { child } = await forkReady(fixture('control-cluster.mjs'), [save('old')]);
  const first = await status();
  expect(first.map(({ clusterWorker }) => clusterWorker).sort()).toEqual([1, 2]);

  process.kill(first[0].pid, 'SIGKILL');
  await once(child, 'message');
  expect(socketsIn(cwd)).toHaveLength(2);
  const restart = await ctl('restart', 'p');
  expect([restart.code, restart.stdout]).toEqual([
    0,
    expect.stringMatching(/^(pid \d+ \(worker \d\): restarted p\n){2}$/),
  ]);
  const survivor = (await status()).find(({ pid }) => pid === first[1].pid);
  expect(survivor.result.plugins[0].pids).not.toEqual(first[1].result.plugins[0].pids);
  save('new');
  const reload = await ctl('reload');
  expect([reload.code, reload.stdout.match(/~ p: executable/g).length]).toEqual([0, 2]);

  child.send('stop');
  const [reports] = await once(child, 'message');
  expect(reports).toEqual(Array(2).fill({ tags: ['old', 'new'], errors: [] }));
  expect(socketsIn(cwd)).toEqual([]);
});

test('status and reload work on a broken config, and show no secret or escape sequence', async () => {
  const cwd = tempDir();
  const secret = write(join(cwd, 'token'), 'very-secret');
  const config = (rest) => write(join(cwd, 'plugins.yaml'), `control_socket: c.sock\n${rest}`);
  const manager = newManager();
  manager.registerFactory('odd', ({ name, auth }) =>
    pluginOf(name, () => 1, {
      health: () => ({ status: 'degraded', message: `\u001b[2J\u009b2J ${auth.token}` }),
    }),
  );
  await manager.loadFromConfig(
    config(`plugins: [{ name: p, type: odd, auth: { method: bearer, token: "\${file:${secret}}" } }]
groups: [{ name: g, members: [p] }]`),
  );
  await Promise.all([manager.execute('p', {}), manager.execute('g', {})]);
  config('plugins: [{');
  const ctl = (...args) => cli(['ctl', ...args], { cwd });
  expect(await ctl('reload')).toEqual({
    code: 1,
    stdout: '',
    stderr: expect.stringMatching(/^error: pid \d+: Found 1 problem:\n.*plugins.yaml:2/),
  });
  const [table, json] = await Promise.all([ctl('status'), ctl('status', '--json')]);
  expect(table.stdout.replace(/ +/g, ' ').split('\n').slice(1, 6)).toEqual([
    'NAME STATE HEALTH BREAKER VERSION WORKERS IN FLIGHT QUEUE CALLS ERRORS ATTEMPTS NOTE',
    'p serving degraded closed 1.0.0 - 0 0 1 0 2 \\u001b[2J\\u009b2J ***',
    'GROUP IN FLIGHT CALLS ERRORS MEMBERS',
    'g 0 1 0 p',
    expect.stringMatching(/^Last reload: \S+Z, failed$/),
  ]);
  expect(json.stdout).not.toMatch(/very-secret|[^\P{Cc}\n]/u);
  expect(JSON.parse(json.stdout).processes[0].result.plugins[0].health.message).toBe(
    manager.getPlugin('p').health.message,
  );
});

test('ctl skips stale files, fails if any process does, and says when there is none', async () => {
  const cwd = tempDir();
  const path = join(cwd, 'c.sock');
  const status = () => cli(['ctl', 'status', '--socket', path]);
  const config = write(join(cwd, 'plugins.yaml'), 'control_socket: c.sock\nplugins: []');
  const manager = await load(config);
  leaveStale(`${path}.00000000`);
  // A host that listened would have swept the stale file away.
  expect((await cli(['list'], { cwd })).code).toBe(0);
  expect(socketsIn(cwd)).toEqual(['c.sock', 'c.sock.00000000']);
  await listening(
    createServer((socket) => socket.end('hello\n')),
    `${path}.00000002`,
  );
  expect(await status()).toEqual({
    code: 1,
    stdout: expect.stringContaining(`pid ${process.pid} on ${path}\n`),
    stderr: expect.stringMatching(/^.*02: the reply is not in.*\n$/),
  });
  await listening(createServer(), `${path}.00000001`);
  expect(await askAll(`${path}.00000001`, { command: 'status' }, 50)).toMatchObject([
    { ok: false, error: { message: expect.stringContaining('no reply within 50ms') } },
  ]);
  await manager.shutdown();
  expect(await cli(['ctl', 'status', '--socket', `${path}.00000000`])).toEqual({
    code: 1,
    stdout: '',
    stderr: expect.stringContaining('no service is listening'),
  });
});

test('--watch survives a restart of the service, and ends on Ctrl-C or a closed pipe', async () => {
  const config = { control_socket: join(tempDir(), 'c.sock'), plugins: [] };
  const watch = (...flags) => {
    const args = ['ctl', 'status', '--watch', '--socket', config.control_socket, ...flags];
    const child = spawn(process.execPath, [join(ROOT, 'dist/cli/main.js'), ...args]);
    onTestFinished(() => kill(child));
    const state = { child, text: '', exit: once(child, 'exit') };
    child.stdout.on('data', (chunk) => (state.text += chunk));
    return state;
  };
  const manager = await load(config);
  const [table, json] = [watch(), watch('--json')];
  await until(() => table.text.includes('NAME') && json.text.includes('\n'));
  expect(JSON.parse(json.text.split('\n')[0]).processes).toMatchObject([{ pid: process.pid }]);
  json.child.stdout.destroy();
  await manager.shutdown();
  await until(() => table.text.includes('no service'));
  await load(config);
  await until(() => /no service[^]*NAME/.test(table.text));
  table.child.kill('SIGINT');
  expect([await table.exit, await json.exit]).toEqual([
    [null, 'SIGINT'],
    [0, null],
  ]);
});

test.each([
  ['a.yaml', 'Control-Socket: ${SOCKET_NAME}\nplugins: [{ name: "${UNSET}${file:gone}", x: 1 }]'],
  ['a.yaml', 'control_socket: ${file:name}'],
  ['a.yaml', '# control_socket: no\nx:\n  control_socket: no\ncontrol_socket: c.sock # yes\n\t['],
  ['a.json', '{"plugins": [], "controlSocket": "${UNSET:-c.sock}",, '],
  ['a.toml', "control_socket = 'c.sock'\n[[plugins"],
])('the socket is found in %s: %j', async (name, text) => {
  vi.stubEnv('SOCKET_NAME', 'c.sock');
  onTestFinished(() => void vi.unstubAllEnvs());
  const folder = tempDir();
  write(join(folder, 'name'), 'c.sock\n');
  const config = write(join(folder, name), text);
  expect(await findSocket({ config })).toBe(join(folder, 'c.sock'));
});

test.each([
  ['plugins: []', /has no control_socket.*--socket/],
  ['control_socket: ${UNSET}', /UNSET is not set.*--socket/],
  ['control_socket: [a]', /not a path.*--socket/],
  ['plugins: [{', /cannot be read[^]*--socket/],
])('%j gives no socket, and the error says what to do', async (text, message) => {
  const config = write(join(tempDir(), 'a.yaml'), text);
  await expect(findSocket({ config })).rejects.toThrow(message);
});
