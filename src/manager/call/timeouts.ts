import { ErrorCode } from '../../core/error-code.js';
import { Fault } from '../../core/fault.js';
import { formatDuration } from '../../core/timing.js';

/** The fault for a call whose deadline has passed. */
export function callTimedOut(timeoutMs: number, mayHaveRun: boolean): Fault {
  const message = `timed out after ${formatDuration(Math.max(0, Math.round(timeoutMs)))}`;
  return mayHaveRun
    ? new Fault(ErrorCode.Timeout, 'failed', message)
    : new Fault(ErrorCode.Timeout, 'stopped', `${message}, before the request could be sent`);
}

/** The fault for an attempt that is ended while its call goes on. An unsent attempt blames no plugin. */
export function attemptCutOff(reason: string, sent: boolean, blameless: boolean): Fault {
  if (sent) return new Fault(ErrorCode.Timeout, 'failed', reason, { blameless });
  const message = `${reason}, before it could be sent`;
  return new Fault(ErrorCode.Timeout, 'not_sent', message, { blameless: true });
}
