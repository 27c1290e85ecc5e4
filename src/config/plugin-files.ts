import { access, constants, stat } from 'node:fs/promises';
import { delimiter, isAbsolute, resolve } from 'node:path';
import type { ResolvedPluginConfig } from './resolved-types.js';

const SCRIPT = /^[^-].*\.(py|pyz|[cm]?[jt]s|rb|sh|bash|pl|php|lua|jar)$/i;

/** Where a subprocess's program is. A bare name is looked up on the PATH that it will get. */
export async function locateExecutable(plugin: ResolvedPluginConfig): Promise<string | undefined> {
  const { executable = '', env } = plugin;
  if (isAbsolute(executable)) return executable;
  const folders = (env.PATH ?? process.env.PATH ?? '').split(delimiter);
  for (const folder of folders.filter((entry) => isAbsolute(entry))) {
    const path = resolve(folder, executable);
    try {
      await access(path, constants.X_OK);
      if ((await stat(path)).isFile()) return path;
    } catch {
      // Not in this folder.
    }
  }
  return undefined;
}

/** The script that an interpreter runs: the first argument with a script's extension. */
export function scriptOf({ args, work_dir }: ResolvedPluginConfig): string | undefined {
  const script = args.find((argument) => SCRIPT.test(argument) && !argument.includes('://'));
  return script === undefined ? undefined : resolve(work_dir, script);
}

/** The files that a plugin reads when it starts, by the key that names each. */
export function filesOf(plugin: ResolvedPluginConfig): [key: string, path: string][] {
  const { transport, executable, auth, grpc } = plugin;
  const files = {
    executable: transport === 'exec' && isAbsolute(executable ?? '') ? executable : undefined,
    args: transport === 'exec' ? scriptOf(plugin) : undefined,
    'auth.cert_file': auth.cert_file,
    'auth.key_file': auth.key_file,
    'auth.ca_file': auth.ca_file,
    'grpc.proto': grpc?.proto,
  };
  return Object.entries(files).filter((file): file is [string, string] => file[1] !== undefined);
}
