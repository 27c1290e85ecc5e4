import { ErrorCode } from '../core/error-code.js';
import { PluginError } from '../core/errors.js';
import { MAX_DURATION_MS } from '../core/timing.js';

type Range = readonly [least: number, most: number];

export const COUNT: Range = [1, Number.MAX_SAFE_INTEGER];
export const POSITIVE: Range = [Number.MIN_VALUE, Number.MAX_VALUE];
export const DURATION: Range = [Number.MIN_VALUE, MAX_DURATION_MS];

/** Checks a number given to a standalone class, which no config schema has seen. */
export function inRange(name: string, value: number, [least, most]: Range): number {
  if (typeof value === 'number' && value >= least && value <= most) return value;
  const floor = least === Number.MIN_VALUE ? 'above 0' : `of at least ${least}`;
  const ceiling = most > MAX_DURATION_MS ? '' : ` and at most ${most}`;
  throw new PluginError(ErrorCode.InvalidConfig, `${name} must be a number ${floor}${ceiling}`);
}

/** Runs a user's listener. What it throws must not leave a state change half made. */
export function notify<Args extends unknown[]>(
  listener: ((...args: Args) => unknown) | undefined,
  ...args: Args
): void {
  const warn = (error: unknown) => process.emitWarning(error instanceof Error ? error : 'failed');
  try {
    const result = listener?.(...args);
    if (result instanceof Promise) result.catch(warn);
  } catch (error) {
    warn(error);
  }
}
