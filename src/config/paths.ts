import { realpath } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import type { GrpcConfig } from './types/plugin-types.js';

export function resolvePath(baseDir: string, path: string): string {
  return /^~(\/|$)/.test(path) ? join(homedir(), path.slice(1)) : resolve(baseDir, path);
}

/** The path with its symlinks resolved, or as it is if it does not exist. */
export function realPathOf(path: string): Promise<string> {
  return realpath(path).catch(() => path);
}

/** A copy of `section` in which the paths under `keys`, single or listed, are absolute. */
export function withAbsolutePaths<Section extends object>(
  baseDir: string,
  section: Section,
  keys: readonly (keyof Section)[],
): Section {
  const absolute = (path: unknown): unknown => {
    if (Array.isArray(path)) return path.map(absolute);
    return typeof path === 'string' && path !== '' ? resolvePath(baseDir, path) : path;
  };
  const copy = { ...section };
  for (const key of keys) if (key in section) copy[key] = absolute(section[key]) as never;
  return copy;
}

export function resolveGrpcPaths(baseDir: string, grpc: GrpcConfig): GrpcConfig {
  return withAbsolutePaths(baseDir, grpc, ['proto', 'include_dirs']);
}
