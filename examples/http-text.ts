// An HTTP text service behind a bearer token.
import { randomUUID } from 'node:crypto';
import { http, PluginError, simple } from 'plugyard';
import { type Plugin, Refusal, serve } from 'plugyard/sdk';

type Request = { operation: string; text: string };

const text: Plugin<Request, string> = {
  info: { name: 'text', version: '1.0.0' },
  execute({ operation, text }) {
    if (operation === 'upper') return text.toUpperCase();
    if (operation === 'reverse') return text.split(' ').reverse().join(' ');
    throw new Refusal(`there is no operation "${operation}"`, { code: 'NO_OPERATION' });
  },
};

const auth = { method: 'bearer', token: randomUUID() } as const;
const server = await serve(text, { transport: 'http', auth });
const manager = await simple<Request, string>()
  .withPlugin('text', http(server.endpoint, { auth }))
  .build();

for (const operation of ['upper', 'reverse', 'rhyme']) {
  try {
    console.log(await manager.execute('text', { operation, text: 'plugins over http' }));
  } catch (error) {
    if (!(error instanceof PluginError)) throw error;
    console.log(`${error.failureClass}: ${error.pluginCode}`);
  }
}

await manager.shutdown();
await server.close();
