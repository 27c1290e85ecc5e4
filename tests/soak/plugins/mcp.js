// An MCP server on the official library, with a tool that echoes and one that reports progress.
import { setTimeout as sleep } from 'node:timers/promises';
import { Server } from '@modelcontextprotocol/server';
import { serveStdio } from '@modelcontextprotocol/server/stdio';
import { recorder } from '../checks/journal.js';
import { itemsOf } from './content.js';

const record = recorder(JSON.parse(process.argv[2]).journal);

const tools = {
  async echo({ id, once, delayMs }) {
    if (once) record(id);
    if (delayMs) await sleep(delayMs);
    return { id };
  },
  /** The result is the stream's last item. */
  async count(request, { _meta: { progressToken }, notify, signal }) {
    for await (const { id, n } of itemsOf(request, signal)) {
      if (n === request.items - 1) return { id, n };
      const params = { progressToken, progress: n + 1, message: String(id) };
      await notify({ method: 'notifications/progress', params });
    }
  },
};

serveStdio(() => {
  const server = new Server({ name: 'soak', version: '1.0.0' }, { capabilities: { tools: {} } });
  server.setRequestHandler('tools/list', () => ({
    tools: Object.keys(tools).map((name) => ({ name, inputSchema: { type: 'object' } })),
  }));
  server.setRequestHandler('tools/call', async ({ params }, { mcpReq }) => ({
    content: [],
    structuredContent: await tools[params.name](params.arguments, mcpReq),
  }));
  return server;
});
