// Runs the commands of the README and the tutorial as they are written, with only the ports changed.
import { exec } from 'node:child_process';
import { chmodSync, cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { commandReference } from '../../scripts/command-reference.ts';
import { REASONS } from '../../src/http/reasons.ts';
import { launch, MAIN, ROOT } from '../support/cli.ts';
import { folderWith } from '../support/files.ts';
import { startRender } from '../support/http.ts';
import { BARE_PROJECT } from '../support/project.ts';

/** Sends the method and headers of a curl command, and returns the answer's `X-Cache-Info`. */
async function curl(line: string) {
  const method = /-X (\w+)/.exec(line)?.[1] ?? (/ -\w*I/.test(line) ? 'HEAD' : 'GET');
  const headers = [...line.matchAll(/-H '(.*?): (.*?)'/g)].map(([, name, value]) => [name, value]);
  const response = await fetch(line.split(' ').at(-1), { method, headers });
  await response.arrayBuffer();
  return response.headers.get('x-cache-info');
}

/** Returns what each command printed. The packaging tests run the `npm` commands. */
async function follow(page: string): Promise<string[]> {
  const text = readFileSync(join(ROOT, page), 'utf8');
  const render = await startRender();
  const cwd = folderWith({
    ...Object.fromEntries(Object.entries(BARE_PROJECT).map(([name, content]) => [`dispatcher/src/${name}`, content])),
    'tests.yaml': /```yaml\n(.*?)```/s.exec(text)?.[1] ?? '',
    'bin/dispatchd': `#!/bin/sh\nexec "${process.execPath}" "${MAIN}" "$@"`,
  });
  chmodSync(join(cwd, 'bin/dispatchd'), 0o755);
  cpSync(join(ROOT, 'conf'), join(cwd, 'conf'), { recursive: true });
  let server: Awaited<ReturnType<typeof launch>> | undefined;
  const printed = [];
  for (const [, written] of text
    .match(/```.*?```/gs)
    .join('\n')
    .matchAll(/^(?:\$ )?((?:dispatchd|curl) .*)$/gm)) {
    const line = written
      .replace('localhost:4503', `127.0.0.1:${render.port}`)
      .replace('localhost:8080', `127.0.0.1:${server?.port}`)
      .replace(':8081', ':0');
    if (line.startsWith('dispatchd serve')) server = await launch(line.split(' ').slice(1), { cwd });
    // A machine with only Node has no curl.
    else if (line.startsWith('curl')) printed.push(await curl(line));
    else printed.push((await promisify(exec)(line, { cwd, env: { PATH: `${cwd}/bin` } })).stdout);
  }
  return printed;
}

test('the tutorial', async () => {
  expect(await follow('docs/tutorial.md')).toEqual([
    expect.stringContaining('0 errors, 0 warnings'),
    expect.stringContaining('The answer is then cached'),
    '2 passed, 0 failed\n',
    'caching',
    'cached',
    expect.stringMatching(/fresh +\d+ +\/content\/site\/en.html/),
    expect.stringContaining('1 file deleted'),
  ]);
});

test('the README', async () => {
  const [checked, explained] = await follow('README.md');
  expect(checked).toContain('0 errors');
  expect(readFileSync(join(ROOT, 'README.md'), 'utf8')).toContain(explained);
});

test('the reference is what the source makes', async () => {
  expect(readFileSync(join(ROOT, 'docs/reference.md'), 'utf8')).toBe(await commandReference());
});

test('the table of reasons has each reason, in its own words', () => {
  const rows = readFileSync(join(ROOT, 'docs/caching.md'), 'utf8').replace(/ +/g, ' ');
  expect(Object.entries(REASONS).filter(([key, text]) => !rows.includes(`| \`${key}\` | ${text}`))).toEqual([]);
});
