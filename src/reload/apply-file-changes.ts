import type { PluginError } from '../core/errors.js';
import { hasChanges } from './diff.js';
import type { Applied, Loader } from './loader.js';
import { asPluginError } from './reporter.js';
import { retriesAfter } from './retry-policy.js';
import type { FileSignatures } from './file-signatures.js';
import { followsSource } from './triggers.js';

interface FileChangesResult {
  applied: Applied | undefined;
  /** Whether to report `applied`. Most changes in a watched folder affect no plugin. */
  shouldReport: boolean;
  failure: PluginError | undefined;
  /** How many times in a row the reload may be retried without another file change. */
  retries: number;
}

/**
 * Reloads after a watched file has changed. An edited config is applied as one transaction. If the
 * config is unedited or the edit fails, the config in force is applied to the current files, so
 * that a bad edit cannot block a renewed certificate or a revocation.
 */
export async function applyFileChanges<Instance>(
  loader: Loader<Instance>,
  signatures: FileSignatures,
  signal: AbortSignal,
): Promise<FileChangesResult> {
  const current = loader.inForce();
  let failure: PluginError | undefined;
  const attempt = <Result>(work: Promise<Result>) =>
    work.catch((error: unknown) => {
      failure ??= asPluginError(error);
      return undefined;
    });

  const known = current.document.entries;
  const document = followsSource(current)
    ? await attempt(current.source.read({ signatures, signal, watching: true, known }))
    : undefined;
  const edited = document?.text === current.document.text ? undefined : document;
  const next = edited && (await attempt(loader.resolve(edited, signatures)));
  let applied =
    edited &&
    next &&
    (await attempt(
      loader.apply({ ...current, document: edited, resolution: next }, { signatures }),
    ));
  let shouldReport = applied !== undefined;
  if (!applied) {
    // Resolve the config again, since the changed file may be a payload schema that the config
    // names.
    const resolution =
      (await attempt(loader.resolve(current.document, signatures))) ?? current.resolution;
    applied = await attempt(
      loader.apply({ ...current, resolution }, { signatures, refresh: true }),
    );
    shouldReport =
      applied !== undefined && (hasChanges(applied.result) || applied.result.failed !== undefined);
  }
  return {
    applied,
    shouldReport,
    failure,
    retries: retriesAfter(failure, applied?.plan, next?.config.reload.strategy),
  };
}
