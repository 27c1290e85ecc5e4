// A file service on a Unix socket that reads nothing outside its own folder.
import { mkdir, mkdtemp, readFile, realpath, rm, symlink, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve, sep } from 'node:path';
import { simple, unix } from 'plugyard';
import { type Plugin, Refusal, serve } from 'plugyard/sdk';

const scratch = await realpath(await mkdtemp(join(tmpdir(), 'files-')));
const root = join(scratch, 'public');
await mkdir(root);
await writeFile(join(root, 'note.txt'), 'a public note');
await writeFile(join(scratch, 'private.txt'), 'not for callers');
await symlink('../private.txt', join(root, 'link.txt'));

const files: Plugin<string, string> = {
  info: { name: 'files', version: '1.0.0' },
  async execute(name, { signal }) {
    // Checked after symlinks are resolved, and answered like a missing file so as to give nothing away.
    const path = await realpath(resolve(root, name)).catch(() => '');
    if (!path.startsWith(root + sep)) throw new Refusal('no such file', { code: 'NO_FILE' });
    return readFile(path, { encoding: 'utf8', signal });
  },
};

const server = await serve(files, { transport: 'unix', path: join(scratch, 'files.sock') });
const manager = await simple<string, string>().withPlugin('files', unix(server.endpoint)).build();

for (const name of ['note.txt', '../private.txt', 'link.txt']) {
  console.log(
    `${name}: ${await manager.execute('files', name, { fallback: (error) => `${error.pluginCode}` })}`,
  );
}

await manager.shutdown();
await server.close();
await rm(scratch, { recursive: true });
