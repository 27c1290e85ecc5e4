import { checkName } from './check-plugin.js';
import type { Config, GroupConfig, MemberConfig } from '../types/config-types.js';
import type { Path } from '../document.js';
import type { Findings } from '../findings.js';
import { resolveRetry } from './plugin-sections.js';
import { reporterAt } from './resolve-plugin.js';
import type { ResolvedGroup } from '../types/resolved-types.js';
import { defaultsAt } from '../schema.js';
import { suggestion } from '../suggestion.js';

interface GroupScope {
  config: Config;
  findings: Findings;
  at: Path;
  groupNames: ReadonlySet<string>;
  /** Every plugin that could be a member; absent if discovery may bring more. */
  pluginNames: ReadonlySet<string> | undefined;
}

export function resolveGroup(group: GroupConfig, scope: GroupScope): ResolvedGroup {
  const { config, findings, at } = scope;
  const { report, warn } = reporterAt(findings, at);
  const written = (group.members as (string | MemberConfig | undefined)[] | undefined) ?? [];
  const resolved = {
    ...defaultsAt('groups'),
    request_timeout:
      config.default_connection?.request_timeout ??
      defaultsAt('default_connection').request_timeout,
    // Ejecting a member would move its keys, which is what consistent-hash is chosen to avoid.
    eject_outliers: group.strategy !== 'consistent-hash',
    ...group,
    members: Array.from(written, (member) =>
      typeof member === 'object' ? member : { name: member ?? '' },
    ),
    retry: resolveRetry(config, group.retry),
  } as ResolvedGroup;

  checkName(group.name, report);
  if (written.length === 0) report('members', 'is empty; list at least one plugin');
  const listed = new Set<string>();
  const weighted = ['weighted-random', 'consistent-hash'].includes(resolved.strategy);
  for (const [index, member] of resolved.members.entries()) {
    const place = [...at, 'members', index];
    const problem = member.name && memberProblem(member.name, listed, scope);
    if (problem) findings.problem(place, problem);
    listed.add(member.name);
    const unused = `has no effect under the ${resolved.strategy} strategy`;
    if (member.weight !== undefined && !weighted) findings.warn([...place, 'weight'], unused);
    if (member.priority !== undefined && resolved.strategy !== 'priority') {
      findings.warn([...place, 'priority'], unused);
    }
  }
  if (resolved.hedge_after !== undefined && !resolved.idempotent) {
    warn('hedge_after', 'applies only to calls that pass idempotent: true, as the group is not');
  }
  return resolved;
}

function memberProblem(name: string, listed: Set<string>, scope: GroupScope): string | undefined {
  if (listed.has(name)) return `"${name}" is a member twice; list it once, with a weight`;
  if (scope.groupNames.has(name)) return `"${name}" is a group; list its plugins instead`;
  if (!scope.pluginNames || scope.pluginNames.has(name)) return undefined;
  return unknownPlugin(name, scope.pluginNames);
}

export function unknownPlugin(name: string, known: ReadonlySet<string>): string {
  // Suggestions take quadratic time: minutes, with thousands of wrong and right names.
  const near = known.size <= 200 && suggestion(name, [...known]);
  return `there is no plugin "${name}"; ${near ? `did you mean "${near}"?` : 'add it or correct the name'}`;
}
