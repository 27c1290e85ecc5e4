import { messageOf } from '../../core/fault.js';
import { lazyModule } from '../../wire/lazy-module.js';
import type { Report } from '../findings.js';
import type { NoteFile } from '../read/read.js';
import type { ResolvedPluginConfig } from '../types/resolved-types.js';
import type { PayloadCheck } from './json-schema/load-check.js';

/** ajv takes longer to import than all of plugyard, and only a payload's schema needs it. */
const loadCompiler = lazyModule(() => import('./json-schema/load-check.js'));

const SCHEMA_KEYS = ['request_schema', 'response_schema'] as const;

/** A plugin's checks by their keys, such as `request_schema` or `methods.quote.request_schema`. */
export type PayloadChecks = Partial<Record<string, PayloadCheck>>;

/** The checks of the schema files that one load has read, by path, as many plugins may name one. */
export type SchemaFiles = Map<string, PayloadCheck>;

interface SchemaOptions {
  files?: SchemaFiles;
  warn?: Report;
  /** The folder in which an inline schema's `$ref` looks for files. Default: the current one. */
  baseDir?: string;
}

export async function loadPayloadChecks(
  plugin: ResolvedPluginConfig,
  report: Report,
  noteFile?: NoteFile,
  { warn, baseDir = '.', files }: SchemaOptions = {},
): Promise<PayloadChecks> {
  const checks: PayloadChecks = {};
  for (const [key, schema] of schemasOf(plugin)) {
    const { loadCheck, warningsOf } = await loadCompiler();
    try {
      const isFile = typeof schema === 'string';
      const check = (isFile && files?.get(schema)) || (await loadCheck(schema, baseDir, noteFile));
      if (isFile) files?.set(schema, check);
      checks[key] = check;
      for (const warning of warningsOf.get(check) ?? []) warn?.(key, warning);
    } catch (error) {
      report(key, `is not a usable JSON Schema: ${messageOf(error).replace(/^Found.*\s+/, '')}`);
    }
  }
  return checks;
}

function schemasOf(plugin: ResolvedPluginConfig): [key: string, schema: unknown][] {
  const sections = Object.entries(plugin.methods ?? {}).map(
    ([name, method]) => [`methods.${name}.`, method] as const,
  );
  return [['', plugin] as const, ...sections].flatMap(([prefix, section]) =>
    SCHEMA_KEYS.filter((key) => section[key] !== undefined).map((key): [string, unknown] => [
      prefix + key,
      section[key],
    ]),
  );
}
