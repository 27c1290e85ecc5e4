import { ErrorCode } from '../core/error-code.js';
import { PluginError } from '../core/errors.js';
import { messageOf } from '../core/fault.js';

export function invalidOption(message: string): PluginError {
  return new PluginError(ErrorCode.InvalidConfig, `serve: ${message}`);
}

export function cannotListen(address: string, cause: unknown): PluginError {
  const message = `serve: cannot listen on ${address} (${messageOf(cause)}); free it, or choose another`;
  return new PluginError(ErrorCode.ConnectionFailed, message, { cause });
}
