#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { version } from '../generated/version.js';
import { call } from './call.js';
import { addCtl } from './ctl/commands.js';
import { diff, trust, validate } from './inspect.js';
import { init } from './init.js';
import { info, list } from './list.js';
import { type Invocation, type Output, print, printFailure, UsageError } from './output.js';
import { install, rollback, uninstall, use, versions } from './store/commands.js';

const program = new Command('plugyard')
  .description('Check, inspect and call the plugins of a plugyard config.')
  .version(version)
  .option('-c, --config <file>', 'the config: a path, or a file: or git+ URL', 'plugins.yaml')
  .option('--json', 'print the result as JSON', false)
  .configureHelp({ showGlobalOptions: true })
  .showHelpAfterError('Run "plugyard --help" for the commands and options.')
  // With --json, stderr gets the error as JSON in place of commander's text.
  .configureOutput({
    writeErr(text) {
      if (!wantsJson()) process.stderr.write(text);
    },
  })
  .exitOverride()
  .addHelpText(
    'after',
    `
Examples:
  plugyard init
  plugyard call hello '{"name":"you"}'
  plugyard validate --json staging.yaml

Results go to stdout, and the rest to stderr. The exit code is 0 for success,
1 for a failure and 2 for wrong usage.`,
  );

function wantsJson(): boolean {
  return program.opts<Invocation>().json;
}

function usageErrorOf({ code, message }: CommanderError): UsageError {
  const reason = code === 'commander.help' ? 'name a command' : message.replace(/^error: /, '');
  return new UsageError(`${reason}; see: plugyard --help`);
}

function command(
  usage: string,
  description: string,
  run: (invocation: Invocation) => Promise<Output | undefined>,
) {
  const added = program.command(usage).description(description);
  return added.action(async () => {
    const options = added.optsWithGlobals<Omit<Invocation, 'args'>>();
    const output = await run({ ...options, args: added.args });
    if (output) print(output, options.json);
  });
}

command('init', 'write a working config and a small plugin; overwrites nothing', init);
command('validate [file]', 'check a config without starting anything', validate);
command('list', 'start the plugins, and show version, transport and health', list);
command('info <name>', 'start one plugin, and show all that is known of it', info);
command(
  'call <name> [json]',
  'call a plugin or group; with no JSON, the request is read from stdin',
  call,
)
  .option('--method <name>', 'the method; a plugin with only one needs none')
  .option('--timeout <duration>', 'the deadline, such as 5s')
  .option('--stream', 'read a stream from a method that the plugin does not list as one');
command('diff <old> <new>', 'show what a reload from one config to the other would do', diff);
command('trust <name>', "add a plugin's hash or address to the whitelist, or update it", trust);
addCtl(program);
command('install <name> <path>', 'add a file or folder to the store, and make it active', install)
  .option('--as <version>', 'its version, in place of the one that it reports')
  .option('--sha256 <hash>', 'the hash that it must have')
  .option('--entry <file>', 'the program within a folder');
command('versions <name>', "list a plugin's versions in the store", versions);
command('use <name> <version>', 'make an installed version active', use);
command('rollback <name>', 'go back to the version that was active before', rollback);
command('uninstall <name> <version>', 'remove a version that is not in use', uninstall);

// Ignore a closed pipe, as in `plugyard list | head -1`.
process.stdout.on('error', () => undefined);

program.parseAsync().catch((error: unknown) => {
  if (!(error instanceof CommanderError)) {
    printFailure(error, wantsJson());
    process.exitCode = error instanceof UsageError ? 2 : 1;
  } else if (error.exitCode !== 0) {
    if (wantsJson()) printFailure(usageErrorOf(error), true);
    process.exitCode = 2;
  }
});
