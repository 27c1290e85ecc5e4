import { isDeepStrictEqual } from 'node:util';
import { brokersOf } from '../config/brokers.js';
import { isPlainObject } from '../config/document.js';
import { kindOf } from '../config/kinds/index.js';
import { usesKey } from '../config/kinds/used-keys.js';
import { ErrorCode } from '../core/error-code.js';
import type { PluginError } from '../core/errors.js';
import type { UnknownRecord } from '../core/records.js';
import { keepsOldForm, type LivePlugin, type Plan, type PluginSpec } from './plan-types.js';

/** What a reload did, or would do, to plugins and groups. It names keys, and never their values. */
export interface ReloadResult {
  added: string[];
  updated: { name: string; changes: string[] }[];
  removed: string[];
  unchanged: string[];
  /**
   * The plugins that a partial reload could not apply. Those that were running keep their old
   * config.
   */
  failed?: { name: string; error: PluginError }[];
}

/** Keys that are read when they are needed, so changing them needs no new instance. */
const IN_PLACE =
  /^(retry|circuit_breaker|health_check|rate_limit|restart|labels|annotations|methods|capabilities|can_call|re(quest|sponse)_schema|connection\.(request_timeout|stream_idle_timeout|max_in_flight|max_concurrency)|enabled|idempotent|priority|weight|version|version_constraint|depends_on|start_timeout|stop_timeout|start|idle_stop|max_memory|manifest)(\.|$)/;

/**
 * Changing these keys needs a new instance, which must pass the health gate. An untried health
 * check could mark the running plugin as down, or get its process killed.
 */
const GATED = /^health_check\.(enabled|endpoint)$/;

/** The one key under `methods` that needs a new instance: a process gets its broker at its start. */
const BROKER = /^methods\..+\.broker$/;

/** The paths at which two values differ, down to the keys of a section. */
function changedKeys(before: object, after: object, prefix = ''): string[] {
  const changed: string[] = [];
  if (before === after) return changed;
  const compare = (key: string, oldValue: unknown, newValue: unknown) => {
    if (oldValue === newValue) return;
    const isSection = prefix === '' && !key.endsWith('_schema');
    if (isSection && isPlainObject(oldValue) && isPlainObject(newValue))
      for (const inner of changedKeys(oldValue, newValue, `${key}.`)) changed.push(inner);
    else if (!isDeepStrictEqual(oldValue, newValue)) changed.push(prefix + key);
  };
  const [old, next] = [before as UnknownRecord, after as UnknownRecord];
  for (const key of Object.keys(old))
    compare(key, old[key], Object.hasOwn(next, key) ? next[key] : undefined);
  for (const key of Object.keys(next))
    if (!Object.hasOwn(old, key)) compare(key, undefined, next[key]);
  return changed;
}

export function changesBetween(before: PluginSpec, after: PluginSpec): string[] {
  const keys = changedKeys(before.config, after.config).filter(
    (key) => usesKey(after.config, key) && usesKey(after.config, key.split('.')[0] ?? key),
  );
  const manifest = isDeepStrictEqual(before.manifest, after.manifest) ? [] : ['manifest'];
  // A disabled plugin's files are not read, which is not the same as their having changed.
  const files = before.run && after.run ? changedKeys(before.stamps, after.stamps) : [];
  const checks = changedKeys(before.checks, after.checks);
  return distinct(keys.concat(changedBrokers(before, after), files, checks, manifest));
}

function distinct(keys: string[]): string[] {
  return keys.length > 1 ? [...new Set(keys)] : keys;
}

function changedBrokers({ config: before }: PluginSpec, { config: after }: PluginSpec): string[] {
  if (!usesKey(after, 'handshake')) return [];
  return changedKeys(brokersOf(before), brokersOf(after), 'methods.').map((at) => `${at}.broker`);
}

/** As `changesBetween`, and also the files that differ from those that a process was started from. */
export function changesFrom(
  { spec: before, starts = [] }: LivePlugin,
  after: PluginSpec,
): string[] {
  const files = after.run ? starts.flatMap(({ stamps }) => changedKeys(stamps, after.stamps)) : [];
  return distinct(changesBetween(before, after).concat(files));
}

export function needsNewInstance({ config }: PluginSpec, changes: string[]): boolean {
  return changes.some((key) => {
    if (key === 'type') return kindOf(config).isPickedByType;
    if (BROKER.test(key)) return usesKey(config, 'handshake');
    return !IN_PLACE.test(key) || (config.health_check.enabled && GATED.test(key));
  });
}

/** A plugin that is skipped counts as absent. */
export function resultOf({ steps, before, config }: Plan): ReloadResult {
  const result: ReloadResult = { added: [], updated: [], removed: [], unchanged: [] };
  const classify = (name: string, existed: boolean, changes: string[]) => {
    if (!existed) result.added.push(name);
    else if (changes.length > 0) result.updated.push({ name, changes });
    else result.unchanged.push(name);
  };
  for (const step of steps.values()) {
    const { name, live, problem } = step;
    const existed = live !== undefined && !live.skipped;
    if (!problem) classify(name, existed, step.changes);
    else if (keepsOldForm(step)) result.unchanged.push(name);
    else if (existed) result.removed.push(name);
    const replacementFailed = step.revoked && problem?.code !== ErrorCode.NotWhitelisted;
    const shouldReport = keepsOldForm(step) || step.failsLoad || replacementFailed;
    if (problem && shouldReport) (result.failed ??= []).push({ name, error: problem });
  }
  for (const [name, live] of before.plugins) {
    if (!steps.has(name) && !live.skipped) result.removed.push(name);
  }
  const groups = new Set(config.groups.map(({ name }) => name));
  for (const group of config.groups) {
    const old = before.groups.get(group.name);
    classify(group.name, old !== undefined, old ? changedKeys(old, group) : []);
  }
  for (const name of before.groups.keys()) if (!groups.has(name)) result.removed.push(name);
  return result;
}

export function hasChanges({ added, updated, removed }: ReloadResult): boolean {
  return added.length + updated.length + removed.length > 0;
}

/** One line for each change, for people. */
export function describeResult({ added, updated, removed, failed = [] }: ReloadResult): string[] {
  return [
    ...added.map((name) => `+ ${name}`),
    ...updated.map(({ name, changes }) => `~ ${name}: ${changes.join(', ')}`),
    ...removed.map((name) => `- ${name}`),
    ...failed.map(({ error }) => `! ${error.message}`),
  ];
}
