import { isRecord } from '../../core/records.js';
import { validate } from '../../generated/policy-validator.js';
import { Findings } from '../findings.js';
import { loadPayloadChecks, type PayloadChecks } from './payload-schema.js';
import type { PluginPolicy } from '../types/policy-types.js';
import { documentOfObject } from '../read/read.js';
import { type PluginScope, reporterAt, resolvePlugin } from './resolve-plugin.js';
import type { ResolvedPluginConfig } from '../types/resolved-types.js';
import { POLICY_SCHEMA } from '../policy-schema.js';
import { validateDocument } from '../normalise/validate.js';

/** Resolves the policy of an in-process plugin, over the `default_*` sections now in force. */
export async function resolveRegistered(
  name: string,
  policy: PluginPolicy,
  defaults: PluginScope['defaults'] = {},
): Promise<{
  config: ResolvedPluginConfig;
  checks: PayloadChecks;
  warnings: string[];
  options: unknown;
}> {
  // Options go to `setup` as they are: they may hold live objects, and text that looks like a variable.
  const options = isRecord(policy) && isRecord(policy.options) ? policy.options : undefined;
  const document = await documentOfObject(
    options ? { ...policy, options: undefined } : policy,
    'policy',
  );
  const findings = new Findings(document);
  const written = validateDocument(
    document,
    { schema: POLICY_SCHEMA, validate },
    findings,
  ) as PluginPolicy;
  const config = resolvePlugin(
    { ...written, name },
    { baseDir: document.baseDir, defaults, findings, at: [], transport: 'in-process' },
  );
  const { report, warn } = reporterAt(findings, []);
  const checks = config ? await loadPayloadChecks(config, report, undefined, { warn }) : {};
  findings.throwIfAny();
  return { config: config as ResolvedPluginConfig, checks, warnings: findings.warnings, options };
}
