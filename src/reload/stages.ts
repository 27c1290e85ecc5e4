// What only a host with a config needs. The loader imports this file at the first load.
export { resolveConfig } from '../config/resolve/resolve.js';
export { makePlan } from './plan.js';
export { sourceOf } from './sources/source-of.js';
export { Transaction } from './transaction.js';
