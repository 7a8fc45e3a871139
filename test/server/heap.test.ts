import { execFileSync, spawnSync } from 'node:child_process';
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

test("this Node knows each of a worker's V8 flags, so none is reported at every start", () => {
  const run = (code: string) => spawnSync(process.execPath, ['--input-type=module', '-e', code], { encoding: 'utf8' });
  const built = new URL('../../dist/server/heap.js', import.meta.url).href;
  const tuned = run(`const heap = await import(${JSON.stringify(built)});
    heap.keepHeapSmall(); heap.tuneYoungGenerationForRequests(); heap.keepCompiledCodeWhenIdle();`);
  expect(tuned).toMatchObject({ status: 0, stderr: '' });
  expect(run("(await import('node:v8')).setFlagsFromString('--no-such-flag')").stderr).toContain('--no-such-flag');
});
