import { CLIENTS } from './clients.js';

export const TRANSPORTS = { http: 'HTTP', grpc: 'gRPC', unix: 'Unix socket', exec: 'subprocess' };
const PARTS = ['sustained', 'plot', 'keep-up', 'hung', 'group'];

/** For `parseArgs`. docs/benchmarking.md says what each means. */
export const FLAGS = {
  ...Object.fromEntries(
    [
      ...['part', 'transport', 'contender', 'factor', 'timeout'],
      ...['slots', 'service', 'jitter', 'bytes', 'seconds', 'lead-in', 'parallel'],
    ].map((name) => [name, { type: 'string' }]),
  ),
  trace: { type: 'boolean' },
  quick: { type: 'boolean' },
};

/** Checks the flags, and fills in the defaults. */
export function optionsOf(flags) {
  const names = (flag, known) =>
    flags[flag]?.split(',').map((text) => {
      const name = text && known.find((one) => one.startsWith(text.toLowerCase()));
      if (!name) throw new Error(`--${flag} cannot be "${text}"; use: ${known.join(', ')}`);
      return name;
    }) ?? known;
  const numbers = (flag, least, most = Infinity) =>
    flags[flag]?.split(',').map((text) => {
      if (text !== '' && Number(text) >= least && Number(text) <= most) return Number(text);
      const range = most === Infinity ? `of at least ${least}` : `from ${least} to ${most}`;
      throw new Error(`--${flag} cannot be "${text}"; use a number ${range}`);
    });
  const whole = (flag, least) => numbers(flag, least)?.map(Math.round)[0];
  const timeouts = numbers('timeout', 0.001, 600)?.map((seconds) => Math.round(seconds * 1000));
  return {
    parts: names('part', PARTS),
    transports: names('transport', Object.keys(TRANSPORTS)),
    contenders: names('contender', Object.keys(CLIENTS)),
    factors: numbers('factor', 0.1) ?? (flags.quick ? [4] : [2, 4, 10]),
    timeouts: timeouts ?? (flags.quick ? [2000] : [1000, 2000, 30_000]),
    hungTimeouts: timeouts ?? (flags.quick ? [200] : [10, 200, 2000]),
    shape: {
      slots: whole('slots', 1) ?? 4,
      serviceMs: whole('service', 1) ?? 80,
      jitter: numbers('jitter', 0, 1)?.[0] ?? 0,
    },
    bytes: whole('bytes', 0) ?? 200,
    seconds: whole('seconds', 6),
    leadIn: whole('lead-in', 0) ?? 0,
    parallel: whole('parallel', 1) ?? 6,
    trace: flags.trace,
  };
}
