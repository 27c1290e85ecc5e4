/** One subprocess each. `pool` has three workers. */
export const SINGLES = ['exec-a', 'exec-b'];
export const SUBPROCESSES = [...SINGLES, 'pool'];
/** Servers behind a front that can spoil their connections. */
export const REMOTES = ['unix-a', 'unix-b', 'http', 'grpc'];
/** The plugins that get most of the faults. */
export const TARGETS = [...SUBPROCESSES, ...REMOTES];
/** Plugins that serve `CAPACITY` calls a second, in order, and work on after a caller has left. */
export const NARROW = ['narrow-exec', 'narrow-http'];
export const CAPACITY = 100;
/** Peers that end streams falsely. */
export const LIARS = ['liar-exec', 'liar-unix', 'liar-http', 'liar-grpc'];
/** The in-process plugin that others call back. */
export const LEDGER = 'ledger';

export const GROUPS = {
  group: ['http', 'grpc', 'unix-a', 'exec-a'],
  trio: ['member-a', 'member-b', 'member-c'],
};

/** The names that are called all the time, and judged. `steady` runs on the product's defaults. */
export const PACED = [
  ...TARGETS,
  ...NARROW,
  ...Object.keys(GROUPS),
  ...['mcp', 'stored', 'replicated', 'steady', 'local'],
];
export const STREAMED = [...TARGETS, 'group', 'mcp', 'stored', 'replicated', 'local'];
export const CALLING_BACK = [...SUBPROCESSES, 'unix-a', 'unix-b', 'stored', 'local'];
