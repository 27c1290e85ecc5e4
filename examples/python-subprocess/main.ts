// A plugin in Python, on two workers. It needs python3 on PATH.
import { Manager } from 'plugyard';

const manager = new Manager<{ text: string }, { words: number }>();
await manager.loadFromConfig(new URL('plugins.yaml', import.meta.url));
console.log(await manager.execute('word-count', { text: 'plugins in any language' }));
await manager.shutdown();
