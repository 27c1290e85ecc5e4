// What the soak asks of the product. docs/soak.md states the same figures.

/** The deadline of an ordinary call. */
export const DEADLINE_MS = 2000;
export const ATTEMPT_MS = DEADLINE_MS / 2;
/** The deadline of a call that waits for a process to start, however busy the machine is. */
export const PATIENT_MS = 30_000;
/** How late a call may settle, and how long the host may keep its event loop to itself. */
export const SLACK_MS = 500;

/** Each name gets a call this often, whether or not the earlier ones have ended. */
export const PACE_MS = 40;
/** Successes are counted in windows of this many paced calls, which is 2 s of being well. */
export const WINDOW_CALLS = 50;
export const WINDOW_SHARE = 0.95;
export const RUN_SHARE = 0.995;
export const STREAM_SHARE = 0.95;

/** After a fault, this many paced calls in a row must succeed within `RECOVERY_MS`. */
export const SERVING_STREAK = 5;
export const RECOVERY_MS = 5000;
/** How long an operator's change, such as a new version in the store, may take to be live. */
export const CHANGE_MS = 15_000;

/** The share of its capacity that an overloaded plugin must serve. */
export const CAPACITY_SHARE = 0.7;
/** The share of a group's calls that must succeed promptly beside a slow or frozen member. */
export const PROMPT_SHARE = 0.9;

/** A run of this length must have every kind of fault, and judge enough of each name. */
export const FULL_RUN_SECONDS = 20;
export const WELL_SHARE = 0.3;
export const JUDGED_CALLS = 100;

/** A failure is excused if the host did not run for this long in the call, or starved just before. */
export const EXCUSING_MS = 250;
/** A run that excuses more than this share of the calls that it judges proves too little. */
export const EXCUSED_SHARE = 0.05;

/** A leak of 100 B a call passes this in 80,000 calls. */
export const HEAP_SLACK_BYTES = 8_000_000;
