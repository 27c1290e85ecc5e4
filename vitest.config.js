import { defineConfig } from 'vitest/config';
import { FULL } from './tests/support/size.ts';

/** These mock a module, or test what happens before a module has been loaded. */
const ISOLATED = [
  'tests/manager/system-errors.test.ts',
  'tests/store/crashes.test.ts',
  'tests/transports/{line-values,values-network}.test.ts',
];

// `npm test` leaves the examples, and the checks that run tsc or ESLint, to `npm run test:full`.
const LEFT_TO_FULL = FULL ? [] : ['tests/examples.test.ts'];
const WITHOUT_TOOLS =
  /^(?!every TypeScript snippet|a program that uses every export|the linter |in src\/.* is allowed)/;

// The limits only end a test that hangs; no test measures speed.
const project = (name, include, timeout, more) => ({
  test: {
    name,
    include,
    testTimeout: timeout,
    hookTimeout: timeout,
    execArgv: ['--expose-gc'],
    unstubEnvs: true,
    expect: { requireAssertions: true, poll: { timeout: 20_000, interval: 10 } },
    ...more,
  },
});

const main = {
  // More workers than cores, since many tests wait for a deadline or a process.
  maxWorkers: 5,
  sequence: { groupOrder: 1 },
  // No test needs the machine's own CAs, and reading them is a third of the cost of starting Node.
  env: { NODE_EXTRA_CA_CERTS: '' },
};

export default defineConfig({
  test: {
    maxWorkers: 2,
    testNamePattern: FULL ? undefined : WITHOUT_TOOLS,
    projects: [
      project('main', ['tests/**/*.test.ts'], 120_000, {
        ...main,
        exclude: ['tests/{interop,package}/**', ...ISOLATED, ...LEFT_TO_FULL],
        // A fresh worker for each file would spend over a second on loading the source.
        isolate: false,
      }),
      project('main-isolated', ISOLATED, 120_000, main),
      project('interop', ['tests/interop/*.test.ts'], 240_000),
      project('package', ['tests/package/*.test.ts'], 600_000),
    ],
  },
});
