import { defineConfig } from 'vitest/config';

// The limits only end a test that hangs; no test measures speed.
const project = (name, include, exclude, timeout) => ({
  test: {
    name,
    include,
    exclude,
    testTimeout: timeout,
    hookTimeout: timeout,
    execArgv: ['--expose-gc'],
    expect: { requireAssertions: true, poll: { timeout: 20_000, interval: 10 } },
  },
});

export default defineConfig({
  test: {
    maxWorkers: 2,
    projects: [
      project('main', ['tests/**/*.test.ts'], ['tests/{interop,package}/**'], 120_000),
      project('interop', ['tests/interop/*.test.ts'], [], 240_000),
      project('package', ['tests/package/*.test.ts'], [], 600_000),
    ],
  },
});
