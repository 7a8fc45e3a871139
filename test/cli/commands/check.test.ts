import { expect, test } from 'vitest';
import { loadAssumingRender } from '../../../src/load/load.ts';
import { run } from '../../support/cli.ts';
import { folderWith } from '../../support/files.ts';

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

test("a project's own Define of the render wins over the assumed one", () => {
  const folder = folderWith({
    'conf.d/dispatcher_vhost.conf':
      'Define AEM_PORT 4599\nDispatcherConfig conf.dispatcher.d/dispatcher.any\nServerName port-${AEM_PORT}',
    'conf.dispatcher.d/dispatcher.any': '/farms { /f { /renders { /r { /hostname "${AEM_HOST}" /port "1" } } } }',
  });
  expect(loadAssumingRender(folder, { environment: {} }).httpd.directives.at(-1).text).toBe('port-4599');
});

test('a port that a Define takes from the assumed render is no error', () => {
  const folder = folderWith({
    'conf.d/dispatcher_vhost.conf': 'Define SITE_PORT ${AEM_PORT}\nDispatcherConfig conf.dispatcher.d/dispatcher.any',
    'conf.dispatcher.d/dispatcher.any':
      '/farms { /f { /renders { /r { /hostname "${AEM_HOST}" /port "${SITE_PORT}" } } } }',
  });
  expect(loadAssumingRender(folder, { environment: {} }).configuration).toBeDefined();
});

test.each([
  ['/port "${PORT}" /timeout "5"', []],
  ['/port "45O3"', ['value-invalid']],
  ['/port "1" /recieveTimeout "5"', ['property-unknown']],
])('a render whose address is assumed is still checked: %s', (rest, codes) => {
  const folder = folderWith({
    'dispatcher.any': `/farms { /f { /virtualhosts { "*" } /renders { /r { /hostname "\${HOST}" ${rest} } } } }`,
  });
  const { diagnostics } = loadAssumingRender(`${folder}/dispatcher.any`, { environment: {} });
  expect(diagnostics.map(({ code }) => code)).toEqual(codes);
});
