import { defineConfig } from 'vitest/config';

// These only end a test that hangs, so they are long enough for a machine that is busy with something else.
const timeouts = { testTimeout: 120_000, hookTimeout: 120_000 };

export default defineConfig({
  test: {
    maxWorkers: 2,
    projects: [
      {
        test: {
          name: 'main',
          include: ['test/**/*.test.ts'],
          exclude: ['test/peers/**', 'test/packaging/**'],
          // Servers share no state, so files can share a process, and the source is imported only once in each.
          isolate: false,
          ...timeouts,
        },
      },
      { test: { name: 'peers', include: ['test/peers/**/*.test.ts'], ...timeouts } },
      // Each of these installs the dependencies and compiles the source.
      { test: { name: 'packaging', include: ['test/packaging/**/*.test.ts'], ...timeouts, testTimeout: 480_000 } },
    ],
  },
});
