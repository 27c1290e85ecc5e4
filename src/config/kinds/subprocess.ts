import { isAbsolute } from 'node:path';
import { ErrorCode } from '../../core/error-code.js';
import type { Report } from '../findings.js';
import { resolvePath } from '../paths.js';
import {
  fileBesideConfig,
  isNodeScript,
  locateExecutable,
  scriptCandidates,
  scriptsOf,
  tlsAndProtoFiles,
} from '../plugin-files.js';
import { checkOptions } from '../process-options.js';
import type { ResolvedPluginConfig } from '../types/resolved-types.js';
import { PROCESS_KEYS } from './keys.js';
import type { TransportKind } from './kind.js';

/** Characters that show an `inherit_env` entry to be a pattern, a list or an assignment, not a name. */
const NO_NAME = /[*?[,=$\s]/;

/** What the kinds that run an `executable` share, whichever protocol they speak. */
export const subprocess = {
  transports: ['exec'],
  aliases: new Map([['subprocess', 'exec']]),
  impliedBy: { key: 'executable', transport: 'exec' },
  keys: [...PROCESS_KEYS, 'connection.max_message_bytes'],
  isProcess: true,
  isLocal: true,
  whitelist: { checks: 'files', program: locateExecutable, scripts: scriptsOf },
  check: checkProcess,

  resolveTarget({ endpoint, executable = endpoint }, { baseDir, report }) {
    if (executable === undefined) {
      report('executable', 'is missing; name the program to run', ErrorCode.MissingExecutable);
      return undefined;
    }
    const isPath = /[/\\]/.test(executable) || isNodeScript(executable);
    return {
      transport: 'exec',
      endpoint: undefined,
      executable: isPath ? resolvePath(baseDir, executable) : executable,
    };
  },

  files(plugin) {
    const { executable = '' } = plugin;
    const files = tlsAndProtoFiles(plugin);
    const program = isAbsolute(executable) ? executable : fileBesideConfig(plugin);
    if (program !== undefined) files.unshift(['executable', program]);
    for (const path of scriptCandidates(plugin)) files.push(['args', path]);
    return files;
  },
} satisfies Omit<TransportKind, 'name'>;

function checkProcess(plugin: ResolvedPluginConfig, report: Report, warn: Report): void {
  if (Object.keys(plugin.env).some((name) => name === '' || name.includes('='))) {
    report('env', 'must be a map, or a list of KEY=value');
  }
  const texts = {
    executable: [plugin.executable],
    module: [plugin.module],
    args: plugin.args,
    env: Object.entries(plugin.env).flat(),
  };
  for (const [key, values] of Object.entries(texts)) {
    if (values.some((value) => value?.includes('\0'))) report(key, 'holds a NUL; remove it');
  }
  checkOptions(plugin, report, warn);
  if (Array.isArray(plugin.inherit_env) && plugin.inherit_env.some((name) => NO_NAME.test(name))) {
    warn('inherit_env', "has an entry that passes nothing; list each variable's whole name");
  }
  for (const [name, value] of Object.entries(plugin.annotations)) {
    const key = name === 'args' ? 'args' : name.startsWith('env_') && 'env';
    if (!key || !value) continue;
    warn(`annotations.${name}`, `is only a note here, unlike in go-plugins; put it under ${key}`);
  }
}
