import { createHash } from 'node:crypto';
import { readFileSync, renameSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { write } from './system.js';

/** A whole stdio plugin in one file. It answers with its tag, and notes its start and stop. */
export function pluginSource({
  tag = 'first',
  version = '1.0.0',
  capabilities = [],
  notes = '',
} = {}) {
  return `#!${process.execPath}
const { appendFileSync } = process.getBuiltinModule('fs');
const note = (what) => ${JSON.stringify(notes)} && appendFileSync(${JSON.stringify(notes)}, what + ' ${tag}\\n');
note('start');
process.getBuiltinModule('readline').createInterface({ input: process.stdin })
  .on('close', () => note('stop'))
  .on('line', (line) => {
    const { id, method } = JSON.parse(line);
    const result = method === 'info' ? ${JSON.stringify({ version, capabilities })} : { tag: '${tag}', pid: process.pid, env: process.env };
    console.log(JSON.stringify({ id, result }));
  });
`;
}

/** Puts a file in place in one step, as an installer would. */
export function replace(path, content, mode?) {
  renameSync(write(join(dirname(path), `.${basename(path)}.new`), content, mode), path);
  return path;
}

export const dropIn = (path, options?) => replace(path, pluginSource(options), 0o755);

export const hashOf = (path, algorithm = 'sha256') =>
  createHash(algorithm).update(readFileSync(path)).digest('hex');
