// A gRPC service from its own .proto, with the method chosen for each call.
import { fileURLToPath } from 'node:url';
import { grpc, simple } from 'plugyard';
import { type Plugin, Refusal, serve } from 'plugyard/sdk';

type Operands = { a: number; b: number };
type Result = { value: number };

const calculator: Plugin<Operands, Result> = {
  info: { name: 'calculator', version: '1.0.0' },
  execute({ a, b }, { method }) {
    if (method === 'Add') return { value: a + b };
    if (b === 0) throw new Refusal('cannot divide by zero');
    return { value: a / b };
  },
};

const service = {
  proto: fileURLToPath(new URL('calculator.proto', import.meta.url)),
  service: 'calc.Calculator',
};
const server = await serve(calculator, { transport: 'grpc', grpc: service });
const manager = await simple<Operands, Result>()
  .withPlugin('calculator', grpc(server.endpoint, { grpc: { ...service, method: 'Add' } }))
  .build();

console.log(await manager.execute('calculator', { a: 2, b: 3 }));
console.log(await manager.execute('calculator', { a: 1, b: 4 }, { method: 'Divide' }));

await manager.shutdown();
await server.close();
