/** True under `npm run test:full`. `npm test` runs what is long by nature at a small size. */
export const FULL = process.env.TEST_SIZE === 'full';

/** A count, or a list of cases: `quick` under `npm test`, and `full` under `npm run test:full`. */
export const sized = (quick, full) => (FULL ? full : quick);
