// Starts the MCP server that .mcp.json names, and calls one of its tools as a method.
import { Manager } from 'plugyard';

interface Files {
  read_text_file(request: { path: string }): { content: unknown[] };
}

const manager = new Manager();
await manager.loadFromConfig(`${import.meta.dirname}/.mcp.json`);
const files = manager.client<Files>('files');

const { content } = await files.call('read_text_file', { path: 'hello.txt' });
console.log(content);

await manager.shutdown();
