import { createRequire } from 'node:module';

/** Loads a package from benchmarks/peers. */
export const peer = createRequire(new URL('peers/package.json', import.meta.url));
