// Of two plugins in a folder, only the one whose hash is listed runs.
import { createHash } from 'node:crypto';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { simple } from 'plugyard';

const folder = await mkdtemp(join(tmpdir(), 'whitelist-'));
const source = `import ${JSON.stringify(new URL('greeter.mjs', import.meta.url))};\n`;
await writeFile(join(folder, 'trusted-plugin.mjs'), source);
await writeFile(join(folder, 'altered-plugin.mjs'), `${source} `);

// `plugyard trust NAME` writes such entries for you.
const entry = { algorithm: 'sha256', hash: createHash('sha256').update(source).digest('hex') };
const whitelist = join(folder, 'whitelist.json');
await writeFile(whitelist, JSON.stringify({ plugins: { trusted: entry, altered: entry } }));

const manager = await simple()
  .withLogger(false)
  .fromDirectory(folder)
  .withSecurity(whitelist)
  .build();
for (const { name, skipped } of manager.listPlugins())
  console.log(`${name}: ${skipped?.code ?? 'running'}`);

await manager.shutdown();
await rm(folder, { recursive: true });
