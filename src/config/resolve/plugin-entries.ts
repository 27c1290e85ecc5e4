import type { ConfigError } from '../../core/errors.js';
import type { ConfigDocument, Path } from '../document.js';
import { FileSecrets, setFileSecrets } from '../file-secrets.js';
import type { Findings } from '../findings.js';
import { kindOf } from '../kinds/index.js';
import type { Expander } from '../normalise/expander.js';
import type { Piece } from '../normalise/variables.js';
import type { NoteFile } from '../read/read.js';
import { noteStoreReference } from '../stored/reference.js';
import type { Config } from '../types/config-types.js';
import type { PluginConfig } from '../types/plugin-types.js';
import type { ResolvedPluginConfig } from '../types/resolved-types.js';
import { loadPayloadChecks, type PayloadChecks, type SchemaFiles } from './payload-schema.js';
import type { PluginMemo } from './plugin-memo.js';
import { resolveIncomplete } from './resolve-incomplete.js';
import { resolveOverridden } from './resolve-overridden.js';
import { reporterAt } from './resolve-plugin.js';

interface EntriesScope {
  document: ConfigDocument;
  /** The whole config, normalised. */
  written: Config;
  findings: Findings;
  expander: Expander;
  obstaclesAt: (at: Path) => Path[];
  memo: PluginMemo;
  hasFactory: ((type: string) => boolean) | undefined;
  overridden: ReadonlySet<string>;
  noteFile: NoteFile | undefined;
}

/** Resolves the entries of one config's `plugins`, with their secrets and payload schemas. */
export class PluginEntries {
  readonly plugins: ResolvedPluginConfig[] = [];
  readonly checks = new Map<ResolvedPluginConfig, PayloadChecks>();
  readonly incomplete = new Map<ResolvedPluginConfig, ConfigError>();
  readonly #scope: EntriesScope;
  readonly #schemaFiles: SchemaFiles = new Map();

  constructor(scope: EntriesScope) {
    this.#scope = scope;
  }

  /** Adds the entry at a path, unless its address is unusable. Problems go to the findings. */
  async add(plugin: PluginConfig, at: Path): Promise<void> {
    const { document, written, findings, expander, noteFile } = this.#scope;
    const fromFiles = expander.fromFilesInPlugin(at);
    const resolved = this.#resolve(plugin, at, fromFiles);
    if (!resolved) return;
    this.plugins.push(resolved);
    const { report, warn } = reporterAt(findings, at);
    if (kindOf(resolved).isProcess)
      await noteStoreReference(resolved, plugin, { config: written, report, warn });
    noteSecrets(resolved, fromFiles);
    const mayHaveSchemas = resolved.request_schema ?? resolved.response_schema ?? resolved.methods;
    if (!mayHaveSchemas || this.incomplete.has(resolved)) return;
    const options = { warn, baseDir: document.baseDir, files: this.#schemaFiles };
    this.checks.set(resolved, await loadPayloadChecks(resolved, report, noteFile, options));
  }

  #resolve(plugin: PluginConfig, at: Path, fromFiles: Piece[][] | undefined) {
    const { document, written, findings, expander, memo, hasFactory } = this.#scope;
    const transport = plugin.type !== undefined && hasFactory?.(plugin.type) ? 'custom' : undefined;
    const { baseDir } = document;
    const scope = { baseDir, defaults: written, findings, at, transport } as const;
    const missing = [...expander.missingInPlugin(at), ...this.#scope.obstaclesAt(at)];
    if (this.#scope.overridden.has(plugin.name)) {
      findings.withdraw(missing);
      return resolveOverridden(plugin, scope);
    }
    if (missing.length === 0 || plugin.enabled !== false || !plugin.name)
      return memo.resolve(plugin, scope, fromFiles);
    const { config, problem } = resolveIncomplete(plugin, { ...scope, missing, document });
    this.incomplete.set(config, problem);
    return config;
  }
}

function noteSecrets(plugin: ResolvedPluginConfig, fromFiles: Piece[][] = []): void {
  const inline = kindOf(plugin).inlineSecrets?.(plugin) ?? [];
  if (fromFiles.length + inline.length === 0) return;
  const secrets = new FileSecrets();
  for (const pieces of fromFiles) secrets.add(pieces);
  for (const secret of inline) secrets.addInline(secret);
  setFileSecrets(plugin, secrets);
}
