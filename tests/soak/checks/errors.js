import { ErrorCode, PluginError } from 'plugyard';

const CODES = new Set(Object.values(ErrorCode));

/** Gives the outcome that the metrics must have for an error, and checks that it has a code. */
export function outcomeOf(error, { name, signal, problems }) {
  if (signal?.aborted && error === signal.reason) return 'cancelled';
  if (!(error instanceof PluginError && CODES.has(error.code)))
    problems.add(`a call to ${name} got an error with no code: ${error?.stack}`);
  return error?.failureClass;
}
