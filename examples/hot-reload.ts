// A watched plugins.yaml is edited twice: once well, and once badly.
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Manager } from 'plugyard';

const folder = await mkdtemp(join(tmpdir(), 'reload-'));
const file = join(folder, 'plugins.yaml');
const greeter = JSON.stringify(fileURLToPath(new URL('greeter.mjs', import.meta.url)));
const save = (keys: string) =>
  writeFile(file, `plugins:\n  - { name: greeter, executable: ${greeter}, ${keys} }\n`);

const manager = new Manager<{ name: string }, { greeting: string }>({ logger: false });
const greet = async () => console.log((await manager.execute('greeter', { name: 'you' })).greeting);
const next = (event: 'reload' | 'reloadError') =>
  new Promise((resolve) => manager.on(event, resolve));
manager.on('reload', ({ updated }) => console.log(`changed: ${updated[0]?.changes.join()}`));
manager.on('reloadError', ({ code }) => console.log(`refused: ${code}`));

await save('env: { GREETING: Hello }');
await manager.loadFromConfig(file, { watch: true });
await greet();

await Promise.all([next('reload'), save('env: { GREETING: Welcome }')]);
await greet();

await Promise.all([next('reloadError'), save('wrokers: 2')]);
await greet();

await manager.shutdown();
await rm(folder, { recursive: true });
