import type { ConfigDocument, KnownEntries } from '../../config/document.js';
import type { Config } from '../../config/types/config-types.js';
import type { FileSignatures } from '../file-signatures.js';

/** A path, a `file:` URL, a `git+https:`, `git+ssh:` or `git+file:` URL, or the config itself. */
export type ConfigSource = string | URL | Config;

export interface ReadOptions {
  signatures: FileSignatures;
  signal: AbortSignal;
  /**
   * Set for an automatic reload: a file must settle first, and a polled source reuses its last
   * fetch.
   */
  watching?: boolean;
  /** From the config in force. They save time, and do not change the result. */
  known?: KnownEntries | undefined;
}

/** Somewhere that a config can be read from, again and again. */
export interface Source {
  /** Rejects with a `ConfigError`. */
  read(options: ReadOptions): Promise<ConfigDocument>;
  /** Called with each document that has been applied successfully. */
  accepted?(document: ConfigDocument): Promise<void>;
  /** For a source that has no file to watch. */
  readonly polling?: {
    intervalMs: number;
    /** The source itself asks to be polled, with or without `watch`. */
    requested: boolean;
    /** Whether there is something new to read. */
    changed(signal: AbortSignal): Promise<boolean>;
  };
}
