import { existsSync, fsync } from 'node:fs';
import { type FileHandle, mkdir, open, rename, rm, stat } from 'node:fs/promises';
import { dirname, relative } from 'node:path';
import { promisify } from 'node:util';
import * as jsonc from 'jsonc-parser';
import { kindOf } from '../config/kinds/index.js';
import { originOf } from '../config/origin.js';
import { realPathOf, resolvePath } from '../config/paths.js';
import type { ResolvedPluginConfig } from '../config/types/resolved-types.js';
import { ErrorCode } from '../core/error-code.js';
import { PluginError } from '../core/errors.js';
import { messageOf, systemCodeOf } from '../core/fault.js';
import { isRecord } from '../core/records.js';
import { pause } from '../core/timing.js';
import { hashedPathOf, inspectFile, runsFolder } from './inspect-file.js';
import { writtenKey } from './normalise-whitelist.js';
import { readWhitelist, type WhitelistEntry } from './whitelist.js';

const LOCK_TRIES = 100;
const LOCK_WAIT_MS = 50;

/**
 * Adds a plugin's current hashes or endpoints to the whitelist, and keeps the rest of the file's
 * text.
 */
export async function trustPlugin(
  plugin: ResolvedPluginConfig,
  whitelistFile: string,
  algorithm: string,
): Promise<WhitelistEntry> {
  await mkdir(dirname(whitelistFile), { recursive: true });
  const target = await realPathOf(whitelistFile);
  // The new content is written to the lock itself, so one rename both commits and unlocks.
  const lockPath = `${target}.lock`;
  const lock = await acquire(lockPath);
  try {
    const old = existsSync(target) ? await readWhitelist(whitelistFile) : undefined;
    let text = old?.text ?? '{\n  "plugins": {}\n}\n';
    if (!text.trimStart().match(/^[{/]/))
      throw refusal(plugin, 'only a JSON whitelist can be edited');
    const oldEntry = old?.entries.get(plugin.name) ?? {};
    const keepsEarlier = originOf(plugin).stored !== undefined;
    const entry = await entryFor(plugin, oldEntry, {
      // All the hashes of an entry share its algorithm.
      algorithm: (keepsEarlier && oldEntry.algorithm) || algorithm,
      baseDir: dirname(whitelistFile),
    });
    const set = (path: string[], value: unknown) => {
      const formattingOptions = { insertSpaces: !/^\t/m.test(text), tabSize: 2 };
      text = jsonc.applyEdits(text, jsonc.modify(text, path, value, { formattingOptions }));
    };
    const root: unknown = jsonc.parse(text);
    const plugins = writtenKey(root, 'plugins');
    const written = childOf(childOf(root, plugins), plugin.name);
    if (!old?.entries.size) set([plugins], {});
    // Endpoints that are listed already stay as written, as they may hold variables.
    const listed = childOf(written, writtenKey(written, 'allowed_endpoints'));
    if (entry.allowed_endpoints && oldEntry.allowed_endpoints) {
      const added = entry.allowed_endpoints.slice(oldEntry.allowed_endpoints.length);
      entry.allowed_endpoints = [...(listed as string[]), ...added];
    }
    const hashes = keepsEarlier ? earlierHashes(written, oldEntry, entry.hash) : [];
    if (hashes.length > 0 || (keepsEarlier && oldEntry.hashes)) entry.hashes = hashes;
    for (const [key, value] of Object.entries(entry))
      set([plugins, plugin.name, writtenKey(written, key)], value);
    await lock.writeFile(text);
    if (old) await copyAccess(target, lock);
    // Under Yarn Plug'n'Play, a FileHandle has no working `sync`.
    await promisify(fsync)(lock.fd);
    await rename(lockPath, target);
    return entry;
  } catch (error) {
    await rm(lockPath, { force: true });
    throw error;
  } finally {
    await lock.close();
  }
}

/** The service must still be able to read a whitelist that another user, such as root, has edited. */
async function copyAccess(from: string, to: FileHandle): Promise<void> {
  const { uid, gid, mode } = await stat(from);
  // Only root may give a file away, but any member of a group may give it to that group.
  await to
    .chown(uid, gid)
    .catch(() => to.chown(-1, gid))
    .catch(() => undefined);
  await to.chmod(mode);
}

/** The hashes that an entry allowed, apart from `latest`. They stay as written, variables included. */
function earlierHashes(written: unknown, old: WhitelistEntry, latest: unknown): string[] {
  const asWritten = (key: string) => childOf(written, writtenKey(written, key));
  const values = [old.hash, ...(old.hashes ?? [])];
  const texts = [asWritten('hash'), ...(old.hashes ? (asWritten('hashes') as string[]) : [])];
  const kept = texts.filter((text, index) => text && values[index]?.toLowerCase() !== latest);
  return [...new Set(kept)].filter((text) => typeof text === 'string');
}

function childOf(section: unknown, key: string): unknown {
  return isRecord(section) ? section[key] : undefined;
}

async function acquire(lockPath: string) {
  for (let tries = 1; ; tries++) {
    try {
      return await open(lockPath, 'wx');
    } catch (error) {
      if (systemCodeOf(error) === 'EEXIST' && tries < LOCK_TRIES) await pause(LOCK_WAIT_MS);
      else {
        const message = `the whitelist cannot be locked (${messageOf(error)}); if nothing else is editing it, remove ${lockPath}`;
        throw new PluginError(ErrorCode.InvalidConfig, message, { cause: error });
      }
    }
  }
}

async function entryFor(
  plugin: ResolvedPluginConfig,
  old: WhitelistEntry,
  { algorithm, baseDir }: { algorithm: string; baseDir: string },
): Promise<WhitelistEntry> {
  const kindRules = kindOf(plugin).whitelist;
  if (kindRules.checks === 'endpoints') {
    const endpoints = kindRules.endpoints(plugin).map(withoutSecrets);
    if (endpoints.length === 0)
      throw refusal(plugin, 'it has neither an executable nor an endpoint');
    const listed = old.allowed_endpoints ?? [];
    const added = new Set(endpoints.filter((endpoint) => !listed.includes(endpoint)));
    return { allowed_endpoints: [...listed, ...added] };
  }
  const hashOf = async (path: string, isFolder = false) => {
    try {
      return (await inspectFile(path, { algorithm, isFolder })).hash ?? '';
    } catch (error) {
      throw refusal(plugin, `${path} cannot be read (${messageOf(error)})`);
    }
  };
  const executable = await hashedPathOf(plugin, kindRules);
  if (!executable) throw refusal(plugin, `${plugin.executable ?? ''} is not on PATH`);
  const listed = Object.keys(old.files ?? {});
  for (const script of await kindRules.scripts(plugin)) {
    if (!listed.some((path) => resolvePath(baseDir, path) === script))
      listed.push(relative(baseDir, script));
  }
  const files: [string, string][] = [];
  for (const path of listed) files.push([path, await hashOf(resolvePath(baseDir, path))]);
  const entry = { algorithm, hash: await hashOf(executable, runsFolder(plugin)) };
  return files.length > 0 ? { ...entry, files: Object.fromEntries(files) } : entry;
}

/** A URL without its credentials and query. In a socket's path, `?` and `#` are part of the name. */
function withoutSecrets(endpoint: string): string {
  if (/^(unix:\/\/)?\//.test(endpoint)) return endpoint;
  return endpoint.replace(/(?<=:\/\/)[^/]*@|[?#].*/g, '');
}

function refusal({ name }: ResolvedPluginConfig, reason: string): PluginError {
  const message = `${name} cannot be trusted: ${reason}`;
  return new PluginError(ErrorCode.InvalidConfig, message, { plugin: name });
}
