import { ErrorCode } from '../core/error-code.js';
import { PluginError } from '../core/errors.js';
import { isKeyedRecord } from '../core/records.js';
import { infoOf } from '../reload/plan-types.js';
import type { PluginRoute } from './routes/plugin-route.js';

/** Which plugins `executeAll` calls. With neither key, it calls every enabled plugin. */
export interface PluginSelector {
  /** One of the plugin's capabilities. */
  capability?: string | undefined;
  /** The plugin must have each of these labels, with this value. */
  labels?: Record<string, string> | undefined;
}

/** How one plugin answered `executeAll`. `reason` is what `execute` would have rejected with. */
export type PluginResult<Resp = unknown> =
  | { plugin: string; status: 'fulfilled'; value: Resp }
  | { plugin: string; status: 'rejected'; reason: unknown };

/** Calls the plugins that match, all at once, and gives their results by priority and then by name. */
export async function executeAll<Resp>(
  plugins: PluginRoute[],
  selector: PluginSelector,
  execute: (name: string) => Promise<Resp>,
): Promise<PluginResult<Resp>[]> {
  const problem = problemWith(selector);
  if (problem) throw new PluginError(ErrorCode.SchemaMismatch, `executeAll: ${problem}`);
  const chosen = plugins.filter((plugin) => plugin.enabled && matches(plugin, selector));
  return Promise.all(
    chosen.sort(byPriorityThenName).map(({ name: plugin }) =>
      execute(plugin).then(
        (value): PluginResult<Resp> => ({ plugin, status: 'fulfilled', value }),
        (reason: unknown): PluginResult<Resp> => ({ plugin, status: 'rejected', reason }),
      ),
    ),
  );
}

function matches({ spec, ownInfo }: PluginRoute, { capability, labels = {} }: PluginSelector) {
  if (capability !== undefined && !infoOf(spec, ownInfo).capabilities?.includes(capability))
    return false;
  return Object.entries(labels).every(([key, value]) => spec.config.labels[key] === value);
}

function byPriorityThenName(a: PluginRoute, b: PluginRoute): number {
  return b.spec.config.priority - a.spec.config.priority || (a.name < b.name ? -1 : 1);
}

/** A selector with a mistake in it must not call every plugin. */
function problemWith(selector: unknown): string | undefined {
  const usage = 'give { capability, labels }, or {} for every plugin';
  if (!isKeyedRecord(selector)) return usage;
  const { capability = '', labels = {}, ...others } = selector;
  const [unknown] = Object.keys(others);
  if (unknown !== undefined) return `a selector has no key "${unknown}"; ${usage}`;
  if (typeof capability !== 'string') return 'capability must be text';
  const isTextMap =
    isKeyedRecord(labels) && Object.values(labels).every((value) => typeof value === 'string');
  return isTextMap ? undefined : 'labels must be a plain object whose values are text';
}
