import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { workerNodeOptions } from '../../src/server/heap.ts';

const heapLimitWith = (NODE_OPTIONS: string) =>
  Number(execFileSync(process.execPath, ['-p', 'v8.getHeapStatistics().heap_size_limit'], { env: { NODE_OPTIONS } }));

test("a worker's young generation is bounded, unless the operator's NODE_OPTIONS say otherwise", () => {
  expect(heapLimitWith(workerNodeOptions())).toBe(heapLimitWith('--max-semi-space-size=16'));
  expect(heapLimitWith(workerNodeOptions('--max-semi-space-size=64'))).toBeGreaterThan(
    heapLimitWith(workerNodeOptions()),
  );
});
