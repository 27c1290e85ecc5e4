import { lazyModule } from '../wire/lazy-module.js';

/** Loads discovery at its first use. Most hosts list their plugins, and never need it. */
export const loadDiscovery = lazyModule(() => import('./discover.js'));
