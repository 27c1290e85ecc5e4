// A subprocess is killed, and the next call is answered all the same.
import { fileURLToPath } from 'node:url';
import { simple, subprocess } from 'plugyard';

const greeter = fileURLToPath(new URL('greeter.mjs', import.meta.url));
const manager = await simple<{ name: string }, { greeting: string }>()
  .withLogger(false)
  // The call may be written to the dying process. Only an idempotent one is then made again.
  .withPlugin('greeter', subprocess(greeter, { idempotent: true }))
  .build();
manager.on('crash', ({ message }) => console.log(`crash: it ${message}`));
manager.on('restart', () => console.log('restarted'));

for (const pid of manager.getPlugin('greeter')?.pids ?? []) process.kill(pid, 'SIGKILL');
console.log((await manager.execute('greeter', { name: 'again' })).greeting);
await manager.shutdown();
