import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';

const MODULE = new URL('../../dist/server/compiler-flags.js', import.meta.url).href;

const run = (code: string) => spawnSync(process.execPath, ['--input-type=module', '-e', code], { encoding: 'utf8' });

test("this Node knows each of a worker's compiler flags, so none is reported at every start", () => {
  const tuned = run(`(await import(${JSON.stringify(MODULE)})).tuneCompilerForRequests()`);
  expect(tuned).toMatchObject({ status: 0, stderr: '' });
  expect(run("(await import('node:v8')).setFlagsFromString('--no-such-flag')").stderr).toContain('--no-such-flag');
});
