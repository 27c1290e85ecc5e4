import { fileURLToPath } from 'node:url';
import { Refusal, serve } from 'plugyard/sdk';

await serve(
  {
    info: { name: 'kv', version: '1.0.0' },
    execute(entry, { method }) {
      console.log(`serving ${method}`);
      if (method === 'Get') throw new Refusal('no such key');
      return { ...entry, revision: '9007199254740993' };
    },
  },
  {
    transport: 'hashicorp',
    handshake: {
      protocol_version: [2, 3],
      magic_cookie_key: 'KV_PLUGIN',
      magic_cookie_value: 'hello',
    },
    grpc: { proto: fileURLToPath(new URL('kv.proto', import.meta.url)), service: 'store.KV' },
  },
);
