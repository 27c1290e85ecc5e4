import { join } from 'node:path';
import { test } from 'vitest';
import { sized } from '../support/size.js';
import { cli } from '../support/system.js';
import { copyOfRelease, expectAsReleased, readReleased } from './support/released.js';

const COMMANDS = readReleased('cli/commands.json');
const WITH_JSON = COMMANDS.filter((args) => args.includes('--json'));

test.each(sized(WITH_JSON, COMMANDS).map((args) => [args.join(' '), args]))(
  'plugyard %s gives the released exit code and JSON',
  async (key, args) => {
    const folder = copyOfRelease();
    const { code, stdout, stderr } = await cli(args, {
      cwd: join(folder, 'cli'),
      input: '{"id":"from stdin"}',
    });
    // Text for people may be reworded. Log lines may come before a failure's JSON.
    const asJson =
      args.includes('--json') || (args[0] !== 'help' && args.includes('call') && code === 0);
    const json = asJson
      ? JSON.parse(code === 0 ? stdout : stderr.slice(stderr.search(/^\{$/m)))
      : undefined;
    expectAsReleased({ code, printed: stdout !== '', json }, { file: 'cli', key, folder });
  },
);
