// Runs the tests on the Node that the binary is made from.
import { execFileSync } from 'node:child_process';
import { nodeRuntime } from './node-runtime.ts';

execFileSync(nodeRuntime().executable, ['node_modules/vitest/vitest.mjs', 'run', '--project', 'main'], {
  stdio: 'inherit',
});
