import { expect, test } from 'vitest';
import { run } from '../../support/cli.ts';
import { folderWith } from '../../support/files.ts';

test('init writes a starter whose tests pass, and overwrites nothing', async () => {
  const cwd = folderWith();
  expect((await run(['init', 'site'], { cwd })).status).toBe(0);
  expect((await run(['test', 'site/dispatcher.any', 'site/tests.yaml'], { cwd })).stdout).toBe('5 passed, 0 failed\n');
  expect(await run(['init', 'site'], { cwd })).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('exists already'),
  });
});
