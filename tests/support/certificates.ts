import 'reflect-metadata';
import { KeyObject } from 'node:crypto';
import { join } from 'node:path';
import * as x509 from '@peculiar/x509';
import { tempDir, write } from './system.js';

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const DAY_MS = 86_400_000;

async function issue(name, { issuer, names = [], expired = false } = {}) {
  const keys = await crypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
  const certificate = await x509.X509CertificateGenerator.create({
    subject: `CN=${name}`,
    issuer: `CN=${issuer?.name ?? name}`,
    notBefore: new Date(Date.now() - 2 * DAY_MS),
    notAfter: new Date(Date.now() + (expired ? -DAY_MS : DAY_MS)),
    publicKey: keys.publicKey,
    signingKey: (issuer?.keys ?? keys).privateKey,
    signingAlgorithm: ALGORITHM,
    extensions: [
      new x509.BasicConstraintsExtension(!issuer, undefined, true),
      ...(names.length > 0 ? [new x509.SubjectAlternativeNameExtension(names)] : []),
    ],
  });
  const key = KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' });
  return { name, keys, pem: { cert: certificate.toString('pem'), key } };
}

/** A new private CA, with a server certificate for loopback and a way to issue more. */
export async function testPki() {
  const folder = tempDir();
  const ca = await issue('test CA');
  const loopback = [{ type: 'ip', value: '127.0.0.1' }];
  const leaf = async (name, options = {}) =>
    (await issue(name, { issuer: ca, names: loopback, ...options })).pem;
  return {
    ca: ca.pem.cert,
    caFile: write(join(folder, 'ca.pem'), ca.pem.cert),
    server: await leaf('server'),
    leaf,
    async clientFiles(name = 'client') {
      const { cert, key } = await leaf(name);
      return {
        cert_file: write(join(folder, 'client.pem'), cert),
        key_file: write(join(folder, 'client.key'), key),
      };
    },
  };
}
