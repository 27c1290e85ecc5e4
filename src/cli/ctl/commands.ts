import type { Command } from 'commander';
import type { ControlRequest, PluginCommand } from '../../manager/control/protocol.js';
import { UsageError } from '../output.js';
import { askAll } from './client.js';
import { findSocket } from './find-socket.js';
import type { CtlOptions } from './options.js';
import { errorLines, jsonLines, resultLines, safeText } from './report.js';
import { watchStatus } from './watch.js';

const STATUS_TIMEOUT_MS = 5000;
/** Longer than a reload and its drain may take by default. */
const ACTION_TIMEOUT_MS = 120_000;

const PLUGIN_COMMANDS: Record<PluginCommand, string> = {
  restart: 'give a plugin new processes or connections, and lose no call',
  enable: 'put a plugin into service',
  disable: 'take a plugin out of service',
  reset: "close a plugin's circuit breaker",
};

/** Adds `ctl` and its commands. */
export function addCtl(program: Command): void {
  const ctl = program
    .command('ctl')
    .description('steer the running service, through its control_socket')
    .option('--socket <path>', 'the socket; the config is then not read');
  const add = (usage: string, description: string, request: (name: string) => ControlRequest) => {
    const added = ctl.command(usage).description(description);
    return added.action(() => run(request(added.args[0] ?? ''), added.optsWithGlobals()));
  };
  add('status', "show each plugin's state and counts", () => ({ command: 'status' })).option(
    '--watch',
    'show it again every second',
  );
  add('reload', 'apply the config again, and show what changed', () => ({ command: 'reload' }));
  for (const [command, description] of Object.entries(PLUGIN_COMMANDS))
    add(`${command} <name>`, description, (name) => ({ command: command as PluginCommand, name }));
}

async function run(request: ControlRequest, options: CtlOptions): Promise<void> {
  const timeoutMs = request.command === 'status' ? STATUS_TIMEOUT_MS : ACTION_TIMEOUT_MS;
  if (options.socket === '') throw new UsageError('--socket is empty; give it a path');
  if (options.watch) return watchStatus(options, timeoutMs);
  const answers = await askAll(await findSocket(options), request, timeoutMs);
  const lines = options.json ? jsonLines({ processes: answers }) : resultLines(request, answers);
  process.stdout.write(safeText(lines));
  if (!options.json) process.stderr.write(safeText(errorLines(answers)));
  if (answers.some(({ ok }) => !ok)) process.exitCode = 1;
}
