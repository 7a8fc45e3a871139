import { existsSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { launch, run } from '../support/cli.ts';
import { folderWith } from '../support/files.ts';
import { ask, startRender } from '../support/http.ts';
import { anyText } from '../support/scene.ts';

test('check shows the place, the line and the include chain, and exits with 1', async () => {
  const cwd = folderWith({
    'dispatcher.any': '/farms { /f { /filter {\n$include "rules.any" } } }',
    'rules.any': '/1 { /type "dny" /url "*" }',
  });
  expect(await run(['check', 'dispatcher.any'], { cwd })).toEqual({
    status: 1,
    stderr: '',
    stdout: `rules.any:1:12: error: /type must be allow or deny, not "dny" [value-invalid]
  1 | /1 { /type "dny" /url "*" }
                 ^
  included from dispatcher.any:2

1 error, 0 warnings, 0 notes
`,
  });
  const { diagnostics } = JSON.parse((await run(['check', 'dispatcher.any', '--json'], { cwd })).stdout);
  expect(diagnostics).toMatchObject([
    { severity: 'error', code: 'value-invalid', file: `${cwd}/rules.any`, line: 1, column: 12 },
  ]);
});

test('the starter configuration is clean, with its render set by flag or environment', async () => {
  const check = ['check', 'conf/dispatcher.any', '--strict'];
  expect((await run(check)).status).toBe(0);
  expect((await run(['serve', 'conf/dispatcher.any'])).stderr).toContain('RENDER_HOST');
  expect((await run([...check, '-DRENDER_HOST=aem'], { env: { RENDER_PORT: '4503' } })).status).toBe(0);
  expect((await run(check, { env: { DISPATCHD_RENDER: 'aem:4503', DISPATCHD_LISTEN: '80' } })).status).toBe(0);
});

test.each([
  [[]],
  [['chek']],
  [['serve']],
  [['serve', 'x', '--listen', 'nowhere']],
  [['serve', 'x', '--log-level', 'loud']],
  [['check', 'x', '--nope']],
])('wrong usage exits with 2: %j', async (args) =>
  expect(await run(args)).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(/^dispatchd: .*\nSee dispatchd --help.\n$/),
  }),
);

test('serve runs until SIGTERM, with a pid file', async () => {
  const render = await startRender();
  const folder = folderWith({ 'dispatcher.any': anyText() });
  const it = await launch(['serve', `${folder}/dispatcher.any`, '--render', `127.0.0.1:${render.port}`], {
    env: { DISPATCHD_PID_FILE: `${folder}/pid` },
  });
  expect([(await it.get('/a.html')).info, (await it.get('/a.html')).info]).toEqual(['caching', 'cached']);
  process.kill(Number(readFileSync(`${folder}/pid`, 'utf8')), 'SIGTERM');
  expect(await it.exited).toEqual([0, null]);
  expect(existsSync(`${folder}/pid`)).toBe(false);
});

test('in the demo, publishing a page shows its new text', async () => {
  const it = await launch(['demo']);
  const editorPort = Number((await it.said(/editor +http:\/\/127.0.0.1:(\d+)/))[1]);
  const page = (await it.get('/')).headers.location;
  expect([(await it.get(page)).info, (await it.get(page)).info]).toEqual(['caching', 'cached']);
  const body = `${new URLSearchParams({ path: page.replace('.html', ''), text: '<new>' })}`;
  expect((await ask(editorPort, '/', { method: 'POST', body })).text).toContain('answered the flush with 200');
  expect((await it.get(page)).text).toContain('&#60;new&#62;');
  it.child.kill('SIGTERM');
  await it.exited;
});
