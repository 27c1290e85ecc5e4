import type { Invocation } from '../output.js';

/** The flags of a `ctl` command. */
export interface CtlOptions extends Pick<Invocation, 'config' | 'json'> {
  socket?: string;
  watch?: boolean;
}
