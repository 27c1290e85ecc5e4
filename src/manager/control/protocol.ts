import { ErrorCode } from '../../core/error-code.js';
import { PluginError } from '../../core/errors.js';
import { isRecord } from '../../core/records.js';
import type { MetricsReport } from '../../observability/metrics/report.js';
import type { ReloadResult } from '../../reload/diff.js';
import { parseObject } from '../../wire/json.js';
import type { PluginDescription } from '../description.js';

// A connection carries one request and one reply, each a line of JSON with the protocol's `version`.
// Only `plugyard ctl` speaks this protocol, so a release may change it.

export const PROTOCOL_VERSION = 1;

const PLUGIN_COMMANDS = ['restart', 'enable', 'disable', 'reset'] as const;

export type PluginCommand = (typeof PLUGIN_COMMANDS)[number];
export type Action = { command: 'reload'; name?: never } | { command: PluginCommand; name: string };
export type ControlRequest = { command: 'status' } | Action;

export interface Failure {
  code: string;
  message: string;
}

export interface Status {
  plugins: Omit<PluginDescription, 'methods'>[];
  metrics: MetricsReport;
  /** Absent before the first reload. `at` is ISO 8601. */
  lastReload?: { at: string; ok: boolean; summary: string };
}

/** A reload that was applied only in part has both a result and an error. */
export interface Outcome {
  result?: Status | Omit<ReloadResult, 'failed'>;
  error?: Failure;
}

export interface Reply extends Outcome {
  pid: number;
  /** The process's id under node:cluster. */
  clusterWorker?: number;
  ok: boolean;
}

/** Throws a `PluginError` that quotes nothing of the line. */
export function readRequest(line: string): ControlRequest {
  const request = parseObject(line);
  if (!request) throw invalidRequest('the request is not a JSON object; send one, on one line');
  const { version, command, name } = request;
  if (version !== PROTOCOL_VERSION) {
    throw invalidRequest(
      `this service speaks version ${PROTOCOL_VERSION} of the control protocol; use the plugyard that it runs`,
    );
  }
  if (command === 'status' || command === 'reload') return { command };
  const known = PLUGIN_COMMANDS.find((one) => one === command);
  if (!known)
    throw invalidRequest(
      `unknown command; use one of: status, reload, ${PLUGIN_COMMANDS.join(', ')}`,
    );
  if (typeof name !== 'string') throw invalidRequest(`${known} needs a plugin; add its "name"`);
  return { command: known, name };
}

/** Gives `undefined` for a line that is no reply of this version. */
export function readReply(line: string): Reply | undefined {
  const { version, ...reply } = parseObject(line) ?? {};
  if (version !== PROTOCOL_VERSION || typeof reply.pid !== 'number') return undefined;
  const isWhole = reply.ok === true || (isRecord(reply.error) && reply.ok === false);
  return isWhole ? (reply as unknown as Reply) : undefined;
}

export function invalidRequest(message: string): PluginError {
  return new PluginError(ErrorCode.InvalidConfig, message);
}
