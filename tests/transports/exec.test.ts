import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { WATCHDOG_COMMANDS } from '../../src/transports/exec/watchdog.js';
import {
  failure,
  loadOne,
  NO_RETRY,
  OFF,
  outcome,
  steadyLoad,
  tally,
  times,
  until,
} from '../support/managers.js';
import { HANDSHAKE, SUBJECT, subject } from '../support/servers.js';
import { sized } from '../support/size.js';
import {
  childrenOf,
  fixture,
  forkReady,
  heapUsed,
  isAlive,
  kill,
  linesOf,
  tempDir,
  write,
} from '../support/system.js';

const FOREIGN = fixture('foreign-lines.mjs');

async function foreign(args = [], policy = {}) {
  const notes = join(tempDir(), 'notes');
  const manager = await loadOne({ executable: FOREIGN, args, env: { NOTES: notes }, ...policy });
  return {
    manager,
    notes: () => linesOf(notes),
    call: (request, options?) => manager.execute('p', request, options),
  };
}

const pidsOf = (manager) => manager.getPlugin('p').pids;

describe('a plugin that does not use the SDK', () => {
  test("gets go-plugins' format, after info, and no cancel", async () => {
    const { manager, call } = await foreign();
    await call({ a: 1 }, { requestId: 'r1', headers: { h: '1' }, metadata: { m: '2' } });
    await failure(call({ op: 'ignore' }, { timeout: 20 }));
    const seen = await call({ op: 'seen' });
    expect(seen[0]).toEqual({ id: expect.any(String), method: 'info', payload: {} });
    expect(seen.find(({ payload }) => payload.a)).toEqual({
      id: expect.any(String),
      method: 'execute',
      payload: { a: 1 },
      context: {
        request_id: 'r1',
        timeout: expect.toSatisfy((ns) => ns > 1e9 && ns <= 30e9),
        max_retries: 3,
        headers: { h: '1' },
        metadata: { m: '2' },
      },
    });
    expect(seen.map(({ method }) => method)).not.toContain('cancel');
    expect(manager.health().p.status).toBe('unknown');
  });

  test('gets neither info nor health with checks off', async () => {
    const { call } = await foreign([], { health_check: OFF });
    expect((await call({ op: 'seen' })).map(({ method }) => method)).toEqual(['execute']);
  });

  test('may answer info with an error that has no id', async () => {
    expect(await (await foreign(['no-id'])).call({ a: 1 })).toEqual({ a: 1 });
  });

  test('may begin a line with a byte-order mark', async () => {
    expect(await (await foreign()).call({ raw: '\ufeff{"id":"ID","result":1}' })).toBe(1);
  });

  test('may answer out of order, and with no result', async () => {
    const { call } = await foreign();
    expect(
      await Promise.all([call({ op: 'later', ms: 50 }), call({ raw: '{"id":"ID"}' })]),
    ).toEqual([50, undefined]);
  });

  test.each(['{"level":"info","msg":"handling","id":"ID"}', '{"id":"ID","method":"execute"}'])(
    'that logs %s has not answered',
    async (line) => {
      const { call } = await foreign();
      expect(
        (await failure(call({ raw: `${line}\n{"id":"ID","error":"declined"}` }))).message,
      ).toBe('p: declined');
    },
  );

  test('has its banner logged and skipped', async () => {
    const { manager, call } = await foreign(['banner']);
    expect(await call({ a: 1 })).toEqual({ a: 1 });
    expect(manager.logged(/Welcome/)).toMatchObject([{ plugin: 'p', stream: 'stdout' }]);
  });

  test.each([
    [
      { raw: '{"id":"ID","error":"no","error_code":"NO"}' },
      { failureClass: 'refused', pluginCode: 'NO' },
    ],
    [{ raw: '{"id":"ID","result":{"private":' }, { code: 'TRANSPORT_1304' }],
    [{ raw: '{"id":"unknown","result":"private"}' }, { code: 'PLUGIN_1204' }],
    [{ op: 'id-last', length: 20_000 }, { code: 'PLUGIN_1207' }],
  ])(
    'that answers %j gives a coded error, logs no payload, and goes on',
    async (request, expected) => {
      const { manager, call } = await foreign([], { connection: { max_message_bytes: 10_000 } });
      expect(
        await failure(call(request, { timeout: expected.code === 'PLUGIN_1204' ? 200 : 30_000 })),
      ).toMatchObject(expected);
      expect(await call({ a: 1 })).toEqual({ a: 1 });
      expect(JSON.stringify(manager.logs)).not.toContain('private');
    },
  );

  test('that closes its stdin gives one coded rejection, and is replaced', async () => {
    const { manager, call } = await foreign();
    await call({ op: 'close-stdin' });
    expect(await outcome(call({ a: 1 }))).toBe('TRANSPORT_1304');
    expect(await call({ a: 2 })).toEqual({ a: 2 });
    expect(manager.events.crash).toMatchObject([{ message: 'closed its stdin' }]);
  });
});

describe('a start that fails', () => {
  test.each([
    ['a missing file', (dir) => join(dir, 'nothing'), /does not exist/],
    ['a name that is not on PATH', () => 'no-such-program-anywhere', /not on PATH/],
    ['a folder', (dir) => dir, /is a folder/],
    ['no run bit', (dir) => write(join(dir, 'p'), '#!/bin/sh\n'), /chmod \+x/],
    [
      'a bad interpreter',
      (dir) => write(join(dir, 'p'), '#!/no/such/python\n', 0o755),
      /interpreter \/no\/such\/python/,
    ],
    [
      'Windows line endings',
      (dir) => write(join(dir, 'p'), '#!/bin/sh\r\n', 0o755),
      /line endings/,
    ],
    [
      'no #! line',
      (dir) => write(join(dir, 'p'), 'echo hello\n', 0o755),
      /neither a program nor a script/,
    ],
    [
      'an early exit',
      (dir) => write(join(dir, 'p'), '#!/bin/sh\necho "no database" >&2\nexit 7\n', 0o755),
      /exited with code 7[^]*no database/,
    ],
  ])('from %s says so', async (_, make, pattern) => {
    expect(await failure(loadOne({ executable: make(tempDir()) }))).toMatchObject({
      code: 'PLUGIN_1205',
      plugin: 'p',
      message: expect.stringMatching(pattern),
    });
    expect(childrenOf()).toEqual([]);
  });

  test('from silence kills and reaps the child', async () => {
    expect(
      (await failure(foreign(['silent', 'stubborn'], { start_timeout: 300, workers: 2 }))).message,
    ).toMatch(/not ready within 300ms/);
    expect(childrenOf()).toEqual([]);
  });
});

describe('the environment', () => {
  const envOf = async (keys) => {
    vi.stubEnv('HOST_CANARY', 'secret');
    vi.stubEnv('HOST_OTHER', 'other');
    vi.stubEnv('LC_TEST', 'kept');
    onTestFinished(() => void vi.unstubAllEnvs());
    return (await loadOne({ executable: SUBJECT, ...keys })).execute('p', { op: 'env' });
  };

  test("is small, and the plugin's own wins", async () => {
    const env = await envOf({ env: ['HOME=/elsewhere', 'A=b=c'] });
    expect(env).toMatchObject({
      HOME: '/elsewhere',
      A: 'b=c',
      LC_TEST: 'kept',
      PATH: process.env.PATH,
      PLUGIN_NAME: 'p',
      PLUGIN_PROTOCOL_VERSION: '1',
      AGILIRA_PLUGIN_MAGIC_COOKIE: 'agilira-go-plugins-v1',
    });
    expect(env.HOST_CANARY).toBeUndefined();
  });

  test('grows by inherit_env', async () => {
    expect(await envOf({ inherit_env: ['HOST_OTHER'] })).toSatisfy(
      (env) => env.HOST_OTHER && !env.HOST_CANARY,
    );
    expect((await envOf({ inherit_env: true })).HOST_CANARY).toBe('secret');
  });

  test('has arguments as typed, and work_dir', async () => {
    const [work_dir, text] = [tempDir(), '$(touch x); `id` *'];
    const manager = await loadOne({ executable: SUBJECT, args: ['{}', text, ''], work_dir });
    expect(await manager.execute('p', { op: 'whoami' })).toMatchObject({
      args: [text, ''],
      cwd: work_dir,
    });
  });
});

describe('output', () => {
  test("console.log in an SDK plugin reaches the log under the plugin's name", async () => {
    const manager = await loadOne({ executable: SUBJECT });
    await manager.execute('p', { op: 'print', value: '{"id":"1","hello":true}' });
    await expect
      .poll(() => manager.logged(/hello/))
      .toMatchObject([{ plugin: 'p', stream: 'stderr' }]);
  });

  test('10 MB of stderr with no newline blocks nothing and is not kept', async () => {
    const manager = await loadOne({ executable: SUBJECT });
    const before = (await heapUsed()) + process.memoryUsage().arrayBuffers;
    await manager.execute('p', { op: 'stderr', value: 'x'.repeat(1000), repeat: 10_000 });
    expect(await manager.execute('p', { op: 'echo', value: 1 })).toBe(1);
    await expect
      .poll(async () => (await heapUsed()) + process.memoryUsage().arrayBuffers - before)
      .toBeLessThan(3_000_000);
    expect(manager.logged(/xxx/).map(({ message }) => message.length)).toEqual([
      expect.toSatisfy((length) => length <= 8192),
    ]);
  });

  test('a limit above the default reaches the SDK', async () => {
    const manager = await loadOne({
      executable: SUBJECT,
      connection: { max_message_bytes: 20_000_000 },
    });
    expect(await manager.execute('p', { op: 'length', value: 'x'.repeat(18_000_000) })).toBe(
      18_000_000,
    );
  });
});

describe('supervision', () => {
  test('a call goes to the least busy worker', async () => {
    const manager = await loadOne({ executable: SUBJECT, workers: 3 });
    const whoami = async () => (await manager.execute('p', { op: 'whoami' })).pid;
    expect(new Set(await times(3, whoami))).toEqual(new Set(pidsOf(manager)));
    const held = times(2, () => failure(manager.execute('p', { op: 'hold' })));
    const pids = [];
    for (let i = 0; i < 6; i++) pids.push(await whoami());
    expect(new Set(pids).size).toBe(1);
    await manager.shutdown({ timeout: 0 });
    await held;
  });

  test('a crash is announced, and calls wait for the restart', async () => {
    const manager = await loadOne({ executable: SUBJECT, retry: NO_RETRY });
    const [pid] = pidsOf(manager);
    expect(await failure(manager.execute('p', { op: 'crash' }))).toMatchObject({
      code: 'TRANSPORT_1304',
      message: expect.stringContaining('code 3'),
    });
    const next = (await manager.execute('p', { op: 'whoami' })).pid;
    expect(manager.events.crash).toMatchObject([{ plugin: 'p', pid, exitCode: 3 }]);
    expect(manager.events.restart).toEqual([{ plugin: 'p', reason: 'crash', pids: [next] }]);
  });

  test('restarts back off, up to max_interval', async () => {
    const manager = await loadOne({
      executable: SUBJECT,
      circuit_breaker: OFF,
      restart: { initial_interval: 200, max_interval: 400 },
    });
    const gaps = [];
    for (let i = 1; i <= 3; i++) {
      const start = performance.now();
      await failure(manager.execute('p', { op: 'crash' }));
      await until(() => manager.events.restart.length === i);
      gaps.push(performance.now() - start);
    }
    expect(gaps.map((gap, i) => gap >= [200, 400, 400][i])).toEqual([true, true, true]);
  });

  test.each([OFF, { initial_interval: '1h', max_interval: '1h' }])(
    'with restart %j a call does not wait in vain',
    async (restart) => {
      const manager = await loadOne({ executable: SUBJECT, restart });
      await failure(manager.execute('p', { op: 'crash' }));
      expect(await failure(manager.execute('p', { op: 'echo' }))).toMatchObject({
        code: 'PLUGIN_1205',
        failureClass: 'not_sent',
      });
      await expect.poll(() => manager.health().p.message).toContain('no worker is live');
    },
  );

  test.each(sized(['exec'], ['exec', 'hashicorp']))(
    'a worker under %s that stops answering is replaced',
    async (variant) => {
      const manager = await loadOne({
        ...(await subject(variant)).config,
        health_check: { interval: 20, timeout: 500, failure_limit: 2 },
      });
      const [pid] = pidsOf(manager);
      process.kill(pid, 'SIGSTOP');
      await until(() => manager.events.restart.length > 0);
      expect(manager.events.crash[0]).toMatchObject({
        pid,
        message: expect.stringContaining('stopped answering'),
      });
      expect([isAlive(pid), await outcome(manager.execute('p', { op: 'echo' }))]).toEqual([
        false,
        'success',
      ]);
    },
  );

  test('one stuck worker of two only degrades the plugin, and gets no more calls', async () => {
    const manager = await loadOne({
      executable: SUBJECT,
      workers: 2,
      health_check: { interval: 10, timeout: 2000, failure_limit: 100 },
    });
    const [stuck, well] = pidsOf(manager);
    process.kill(stuck, 'SIGSTOP');
    await until(() => manager.health().p.status === 'degraded');
    expect(
      new Set(await times(6, async () => (await manager.execute('p', { op: 'whoami' })).pid)),
    ).toEqual(new Set([well]));
    process.kill(stuck, 'SIGCONT');
  });

  test('turning restart on brings back a worker that died while it was off', async () => {
    const manager = await loadOne({ executable: SUBJECT, restart: OFF });
    await failure(manager.execute('p', { op: 'crash' }));
    await manager.reloadConfig({ plugins: [{ name: 'p', executable: SUBJECT }] });
    expect(await manager.execute('p', { op: 'echo', value: 1 })).toBe(1);
  });

  test('a call held back by a full pipe is never sent after its deadline', async () => {
    const { manager, call } = await foreign([], { circuit_breaker: OFF });
    process.kill(pidsOf(manager)[0], 'SIGSTOP');
    const errors = await times(20, () =>
      failure(call({ op: 'ignore', fill: 'x'.repeat(200_000) }, { timeout: 200 })),
    );
    process.kill(pidsOf(manager)[0], 'SIGCONT');
    const { failed = 0, stopped } = tally(errors.map(({ failureClass }) => failureClass));
    expect(stopped).toBeGreaterThan(10);
    expect((await call({ op: 'seen' })).filter(({ payload }) => payload.fill)).toHaveLength(failed);
  });

  test.each(sized(['graceful'], ['graceful', 'recreate']))(
    'restart(name) under %s loses no call',
    async (strategy) => {
      const manager = await loadOne(
        { executable: SUBJECT, workers: 2, retry: NO_RETRY },
        { reload: { strategy } },
      );
      const before = pidsOf(manager);
      const load = steadyLoad(16, () => manager.execute('p', { op: 'sleep', ms: 2 }));
      await manager.restart('p');
      await load.moreSuccesses(50);
      expect((await load.stop()).errors).toEqual([]);
      expect(before.filter(isAlive)).toEqual([]);
      expect(manager.events.restart).toEqual([
        { plugin: 'p', reason: 'requested', pids: pidsOf(manager) },
      ]);
      expect(manager.events.crash).toEqual([]);
    },
  );
});

describe('stopping', () => {
  test('goes from end of stdin to SIGTERM to SIGKILL', async () => {
    const { manager, notes } = await foreign(['stubborn'], { stop_timeout: 1000 });
    await manager.shutdown();
    expect(notes().slice(1)).toEqual(['eof p', 'sigterm']);
    expect(childrenOf()).toEqual([]);
  });

  test('reaches the program behind a wrapper, and a grandchild that ignores SIGTERM', async () => {
    const executable = write(
      join(tempDir(), 'wrapper'),
      `#!/bin/sh\n"${process.execPath}" "${FOREIGN}" "$@"\necho done >&2\n`,
      0o755,
    );
    const { manager, notes } = await foreign(['grandchild', 'ignore-eof'], {
      executable,
      stop_timeout: 100,
    });
    const pids = notes().map((line) => Number(line.split(' ')[1]));
    expect(pids.filter(isAlive)).toHaveLength(2);
    await manager.shutdown();
    await expect.poll(() => pids.filter(isAlive)).toEqual([]);
  });

  test('a watchdog that is killed is replaced', async () => {
    const manager = await loadOne({ executable: SUBJECT });
    const watchdogs = () => childrenOf().filter((pid) => !pidsOf(manager).includes(pid));
    const [first] = watchdogs();
    process.kill(first, 'SIGKILL');
    await expect.poll(() => watchdogs().filter((pid) => pid !== first)).toHaveLength(1);
  });

  test('a crash takes its grandchildren with it', async () => {
    const { manager, notes } = await foreign(['grandchild'], { restart: OFF });
    process.kill(pidsOf(manager)[0], 'SIGKILL');
    await expect.poll(() => isAlive(Number(notes()[1].split(' ')[1]))).toBe(false);
  });

  test('no plugin outlives a host that gets SIGKILL', async () => {
    const notes = join(tempDir(), 'notes');
    const plugins = [
      {
        name: 'p',
        executable: FOREIGN,
        args: ['stubborn', 'grandchild'],
        env: { NOTES: notes },
        workers: 2,
      },
    ];
    const { child } = await forkReady(fixture('host.mjs'), [JSON.stringify({ plugins })]);
    const pids = [
      ...childrenOf(child.pid),
      ...linesOf(notes).map((line) => Number(line.split(' ')[1])),
    ];
    expect(new Set(pids).size).toBe(5);
    await kill(child);
    await expect.poll(() => pids.filter(isAlive)).toEqual([]);
  });

  test.each(['shell', 'node'])(
    'the %s watchdog ends the groups that it was last told of, and no others',
    async (kind) => {
      const sleeper = () =>
        spawn(process.execPath, ['-e', 'setTimeout(() => {}, 60000)'], {
          detached: true,
          stdio: 'ignore',
        });
      const [listed, released] = [sleeper(), sleeper()];
      onTestFinished(() => void Promise.all([kill(listed), kill(released)]));
      const [command, ...args] = WATCHDOG_COMMANDS[kind];
      const watchdog = spawn(command, args);
      watchdog.stdin.end(`${listed.pid} ${released.pid}\n${listed.pid}\n`);
      await once(watchdog, 'exit');
      expect([isAlive(listed.pid), isAlive(released.pid)]).toEqual([false, true]);
    },
  );
});

describe('protocol: hashicorp', () => {
  function hashicorp(line?, handshake = {}) {
    const notes = join(tempDir(), 'notes');
    const plugin = {
      executable: fixture('foreign-hashicorp.mjs'),
      args: line ? [line] : [],
      env: { NOTES: notes },
    };
    return loadOne({
      ...plugin,
      protocol: 'hashicorp',
      handshake: { ...HANDSHAKE, ...handshake },
    }).then((manager) => ({ manager, notes }));
  }

  test('a foreign plugin is checked, read from, called and shut down', async () => {
    const { manager, notes } = await hashicorp('1|2|tcp|127.0.0.1:PORT|grpc', {
      protocol_version: [1, 2],
    });
    await expect.poll(() => manager.health().p.status).toBe('healthy');
    await expect
      .poll(() => manager.logs.map(({ level, message }) => `${level} ${message}`))
      .toEqual(['warn a banner', 'error [ERROR] from the stream', 'warn printed']);
    expect(await failure(manager.execute('p', {}))).toMatchObject({
      failureClass: 'refused',
      pluginCode: 'UNKNOWN',
    });
    await manager.shutdown();
    const env = JSON.parse(linesOf(notes)[0].replace('shutdown ', ''));
    expect(env).toMatchObject({
      TEST_PLUGIN: 'cookie-value',
      PLUGIN_PROTOCOL_VERSIONS: '1,2',
      PLUGIN_MIN_PORT: '10000',
      PLUGIN_MAX_PORT: '25000',
    });
    expect(env.PLUGIN_MULTIPLEX_GRPC).toBeUndefined();
  });

  test.each([
    ['1|1|tcp|127.0.0.1:PORT', {}, /net\/rpc/],
    ['1|1|tcp|127.0.0.1:PORT|netrpc', {}, /net\/rpc/],
    ['1|9|tcp|127.0.0.1:PORT|grpc', {}, /protocol version 9/],
    ['2|1|tcp|127.0.0.1:PORT|grpc', {}, /core protocol 2/],
    ['1|1|tcp|plugin.invalid:PORT|grpc', {}, /not loopback/],
    ['1|1|tcp|127.0.0.1:PORT|grpc|', { auto_mtls: true }, /no certificate/],
  ])('the handshake %s with %j is refused', async (line, handshake, pattern) => {
    expect((await failure(hashicorp(line, handshake))).message).toMatch(pattern);
    expect(childrenOf()).toEqual([]);
  });

  test('a wrong cookie is explained by the plugin', async () => {
    const { config } = await subject('hashicorp');
    const error = await failure(
      loadOne({ ...config, handshake: { ...HANDSHAKE, magic_cookie_value: 'wrong' } }),
    );
    expect(error.message).toMatch(/code 1[^]*is a plugin/);
  });

  test.each(sized([150], [20, 150]))(
    'a TMPDIR of %i bytes works, and is left empty after a crash and a stop',
    async (length) => {
      const folder = join(tempDir(), 'x').padEnd(length, 'x');
      mkdirSync(folder);
      const { config } = await subject('hashicorp');
      vi.stubEnv('TMPDIR', folder);
      onTestFinished(() => void vi.unstubAllEnvs());
      const manager = await loadOne(config);
      await failure(manager.execute('p', { op: 'crash' }));
      expect(await manager.execute('p', { op: 'echo', value: 1 })).toBe(1);
      await manager.shutdown();
      expect(readdirSync(folder)).toEqual([]);
    },
  );
});
