import { Alarm } from '../../core/alarm.js';
import { formatDuration } from '../../core/timing.js';

/**
 * Holds an attempt to connect to `connection_timeout`, and gives `giveUp` the reason. The alarm does
 * not keep the process alive: the deadline of a call that waits for the connection does.
 */
export function connectAlarm(limitMs: number, giveUp: (reason: string) => void): Alarm {
  return new Alarm(limitMs, () =>
    giveUp(`no connection within ${formatDuration(limitMs)}`),
  ).unref();
}
