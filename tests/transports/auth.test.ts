import { createServer } from 'node:https';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { testPki } from '../support/certificates.js';
import { failure, loadOne, NO_RETRY, OFF, pluginOf } from '../support/managers.js';
import { listening, sdkServer } from '../support/servers.js';
import { tempDir, write } from '../support/system.js';

const CREDENTIALS = [
  [{ method: 'api-key', api_key: 'right' }, { api_key: 'wrong' }],
  [{ method: 'bearer', token: 'right' }, { token: 'right-and-more' }],
  [{ method: 'basic', username: 'ann', password: 'pä:ss' }, { password: 'pa:ss' }],
  [{ method: 'custom', headers: { 'X-One': '1', 'X-Two': '2' } }, { headers: { 'X-One': '1' } }],
];

describe.each(['http', 'grpc', 'unix'])('over %s', (transport) => {
  test.each(CREDENTIALS)('%j lets in only those who have it', async (auth, spoiled) => {
    const execute = vi.fn((_, { headers }) => headers);
    const { endpoint } = await sdkServer(pluginOf('a', execute), { transport, auth });
    for (const wrong of [undefined, { ...auth, ...spoiled }]) {
      const manager = await loadOne({ endpoint, auth: wrong });
      expect(await failure(manager.execute('p', {}))).toMatchObject({
        failureClass: 'refused',
        pluginCode: 'UNAUTHENTICATED',
      });
      await expect.poll(() => manager.health().p.status).toMatch(/unhealthy|offline/);
    }
    expect(execute).not.toHaveBeenCalled();
    const manager = await loadOne({ endpoint, auth });
    expect(JSON.stringify(await manager.execute('p', {}))).not.toMatch(/right|Basic|x-one/);
    await expect.poll(() => manager.health().p.status).toBe('healthy');
  });
});

describe.each(['http', 'grpc'])('TLS under %s', (transport) => {
  async function attempt(tls, auth) {
    const { endpoint } = await sdkServer(
      pluginOf('a', () => 'in'),
      { transport, tls },
    );
    return (await loadOne({ endpoint, auth, retry: NO_RETRY, health_check: OFF })).execute('p', {});
  }
  const notSent = (pattern) => ({
    code: 'PLUGIN_1205',
    failureClass: 'not_sent',
    message: expect.stringMatching(pattern),
  });

  test('mTLS lets in a client with a certificate', async () => {
    const pki = await testPki();
    expect(
      await attempt(
        { ...pki.server, ca: pki.ca },
        { method: 'mtls', ca_file: pki.caFile, ...(await pki.clientFiles()) },
      ),
    ).toBe('in');
  });

  test('a missing or foreign client certificate is refused', async () => {
    const [pki, other] = [await testPki(), await testPki()];
    const tls = { ...pki.server, ca: pki.ca };
    for (const files of [{}, await other.clientFiles()]) {
      const { code, message } = await failure(attempt(tls, { ca_file: pki.caFile, ...files }));
      // An HTTPS server that just hangs up cannot be told from one that broke.
      expect(`${code} ${message}`).toMatch(
        /^PLUGIN_1205 .*cannot connect|^TRANSPORT_1301 .*auth.cert_file/,
      );
    }
  });

  test('a wrong CA is refused, even with verification switched off for the process', async () => {
    const [pki, other] = [await testPki(), await testPki()];
    vi.stubEnv('NODE_TLS_REJECT_UNAUTHORIZED', '0');
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => void [vi.unstubAllEnvs(), warn.mockRestore()]);
    expect(await failure(attempt(pki.server, { ca_file: other.caFile }))).toMatchObject(
      notSent(/certificate/),
    );
    expect(await failure(attempt(pki.server, undefined))).toMatchObject(notSent(/certificate/));
  });

  test('a wrong name is refused', async () => {
    const pki = await testPki();
    const tls = await pki.leaf('elsewhere', { names: [{ type: 'dns', value: 'elsewhere.test' }] });
    expect(await failure(attempt(tls, { ca_file: pki.caFile }))).toMatchObject(
      notSent(/does not match/),
    );
  });

  test('an expired certificate is refused', async () => {
    const pki = await testPki();
    expect(
      await failure(attempt(await pki.leaf('old', { expired: true }), { ca_file: pki.caFile })),
    ).toMatchObject(notSent(/expired/));
  });
});

test.each(['https', 'grpc-tls'])('%s refuses TLS 1.1', async (scheme) => {
  const pki = await testPki();
  const { port } = await listening(
    createServer({
      ...pki.server,
      minVersion: 'TLSv1',
      maxVersion: 'TLSv1.1',
      ciphers: 'DEFAULT@SECLEVEL=0',
    }),
  );
  const manager = await loadOne({
    endpoint: `${scheme}://127.0.0.1:${port}`,
    auth: { ca_file: pki.caFile },
    retry: NO_RETRY,
  });
  expect(await failure(manager.execute('p', {}))).toMatchObject({
    failureClass: 'not_sent',
    message: expect.stringContaining('protocol'),
  });
});

test('a CA file with no certificate in it fails the load', async () => {
  const ca_file = write(join(tempDir(), 'ca.pem'), '');
  expect(
    (await failure(loadOne({ endpoint: 'https://127.0.0.1:1', auth: { ca_file } }))).message,
  ).toContain('auth.ca_file');
});

test.each([
  ['http://plugin.invalid', 1],
  ['grpc://plugin.invalid:1', 1],
  ['https://plugin.invalid', 0],
  ['http://localhost:1', 0],
  ['http://[::1]:1', 0],
])('credentials for %s give %i warnings, reloads included', async (endpoint, count) => {
  // With checks off and no call made, nothing is looked up or dialled.
  const plugin = (token) => ({
    name: 'p',
    endpoint,
    health_check: OFF,
    auth: { method: 'bearer', token },
  });
  const manager = await loadOne(plugin('one'));
  await manager.reloadConfig({ plugins: [plugin('two')] });
  expect(manager.logged(/in clear/)).toHaveLength(count);
});
