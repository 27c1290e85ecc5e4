// A gRPC service from its own .proto. Each rpc is a method, on the server and in the client.
import { fileURLToPath } from 'node:url';
import { Manager } from 'plugyard';
import { definePlugin, Refusal, serve } from 'plugyard/sdk';

type Operands = { a: number; b: number };

const plugin = definePlugin({
  info: { name: 'calculator', version: '1.0.0' },
  methods: {
    Add: ({ a, b }: Operands) => ({ value: a + b }),
    Divide({ a, b }: Operands) {
      if (b === 0) throw new Refusal('cannot divide by zero');
      return { value: a / b };
    },
  },
});

const grpc = {
  proto: fileURLToPath(new URL('calculator.proto', import.meta.url)),
  service: 'calc.Calculator',
};
const server = await serve(plugin, { transport: 'grpc', grpc });

const manager = new Manager();
await manager.loadFromConfig({
  plugins: [{ name: 'calculator', endpoint: server.endpoint, grpc }],
});
const calculator = manager.client<typeof plugin>('calculator');

console.log(await calculator.call('Add', { a: 2, b: 3 }));
console.log(await calculator.call('Divide', { a: 1, b: 4 }));

await manager.shutdown();
await server.close();
