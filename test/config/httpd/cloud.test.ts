import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { decodeText } from '../../../src/config/sources.ts';
import { run } from '../../support/cli.ts';
import { filesIn, folderWith } from '../../support/files.ts';
import { startRender, until } from '../../support/http.ts';
import { BARE_PROJECT, cloudProject, loadProject } from '../../support/project.ts';
import { anyText, scene } from '../../support/scene.ts';

const QUERY = '/graphql/execute.json/shop/find';
const withRules = (rules: string) => ({
  'conf.d/rewrites/rewrite.rules': `Include conf.d/rewrites/default_rewrite.rules\n${rules}`,
});

test("a project with none of its host's files filters, caches, expires and flushes", async () => {
  const it = await cloudProject({}, { script: (_, response) => void response.setHeader('Content-Type', 'text/html') });
  await it.get('/content/a.html');
  expect((await it.get('/content/a.html')).headers).toMatchObject({
    'cache-control': 'max-age=300',
    'x-vhost': 'publish',
  });
  expect(it.render.seen).toHaveLength(1);
  expect((await it.flush('/content/a')).status).toBe(200);
  for (const [path, status] of [
    ['/crx/de', 404],
    ['/content/a.infinity.json', 404],
    ['/content/a.html?debug=layout', 404],
    ['/wp-login.php', 403],
    ['/system/probes/live', 200],
    ['/systemready', 200],
  ])
    expect([path, (await it.get(path)).status]).toEqual([path, status]);
  expect(it.render.urls()).toEqual(['/content/a.html', '/system/probes/health']);
  expect(loadProject().diagnostics.filter(({ severity }) => severity !== 'note')).toEqual([]);
});

test('a link to a file of the host leads to ours', async () => {
  const folder = folderWith(BARE_PROJECT);
  rmSync(`${folder}/conf.d/enabled_vhosts/site.vhost`);
  mkdirSync(`${folder}/conf.d/available_vhosts`);
  symlinkSync('../available_vhosts/default.vhost', `${folder}/conf.d/enabled_vhosts/default.vhost`);
  expect((await (await cloudProject({}, { folder })).get('/content/a.html')).headers['x-vhost']).toBe('publish');
});

test.each([
  [{}, '', 2],
  [{ CACHE_GRAPHQL_PERSISTED_QUERIES: '' }, ';.json', 1],
])('a persisted query reaches the render as it came: %j', async (defines, added, times) => {
  const it = await cloudProject({}, { load: { defines } });
  const urls = [
    ';term=a%2Bb',
    ';term=a%3Bb%3Dc',
    ';term=a;b=c',
    '%3Bat%3D%2Fcontent%3B',
    ';a=%2Fx;b=%252Fy',
    encodeURIComponent(';q={"a":"27\\" b"}\n'),
  ].map((end) => QUERY + end);
  for (const url of urls)
    for (let sent = 0; sent < 2; sent++) expect((await it.get(url)).text).toBe(`${url}${added} v1`);
  expect(it.render.seen).toHaveLength(times * urls.length);
});

test.each([
  ['^/(us/.*)$ /content/site/$1', '/us/a%2Bb+c.html', '/content/site/us/a%2Bb+c.html'],
  ['^/us/(.*)\\.htm$ /content/$1.html', '/us/a%2Bb/c%2Cd.htm', '/content/a%2Bb/c%2Cd.html'],
  ['^/(.*)/(.*)$ /content/$2/x-$1.html', '/a%26b/c%2C', '/content/c%2C/x-a%26b.html'],
  ['^/us/(.*)\\.htm$ /content/$1/$1.html', '/us/a+b/a%2Bb.htm', '/content/a+b/a%2Bb/a+b/a%2Bb.html'],
  ['^/us/(.*)\\.htm$ /content/x-$1.html', '/us/a%2Bb/a+b.htm', '/content/x-a%2Bb/a+b.html'],
])('escapes outlast the rewrite %s', async (rule, asked, expected) => {
  const it = await cloudProject(withRules(`RewriteRule ${rule} [PT]`));
  expect((await it.get(asked)).text).toBe(`${expected} v1`);
});

test("what the farm may not cache keeps the render's own Cache-Control", async () => {
  const rules = 'Header set Cache-Control max-age=43200\nHeader set Surrogate-Control max-age=9\nHeader set X-Other 1';
  const script = ({ headers }, response) =>
    void (headers.cookie && response.setHeader('Cache-Control', 'private, no-store'));
  const it = await cloudProject(withRules(rules), { script });
  const said = async (path: string, options = {}) => {
    const { headers } = await it.send(path, options);
    return [headers['cache-control'], headers['surrogate-control'], headers['x-other']];
  };
  for (const options of [{ method: 'HEAD' }, {}, {}])
    expect(await said('/content/a.pdf', options)).toEqual(['max-age=43200', 'max-age=9', '1']);
  for (const method of ['HEAD', 'GET'])
    for (const Cookie of ['login-token=x', 'other=1'])
      expect(await said('/content/b.pdf', { method, headers: { Cookie } })).toEqual([
        'private, no-store',
        undefined,
        '1',
      ]);
  expect(await said('/content/a.pdf?q=1')).toEqual([undefined, undefined, '1']);
});

test('a HEAD gets no caching headers from the rules if its answer shows that a GET would not be stored', async () => {
  const script = ({ url, method }, response) => {
    if (url.includes('events')) response.setHeader('Content-Type', 'text/event-stream');
    if (url.includes('empty')) return response.setHeader('Content-Length', 0).end();
    if (url.includes('zipped') && method === 'HEAD') response.setHeader('Content-Encoding', 'gzip');
  };
  const it = await cloudProject(withRules('Header set Surrogate-Control max-age=9'), { script });
  const said = async (path: string, method: string) =>
    (await it.send(path, { method, headers: { 'Accept-Encoding': 'gzip' } })).headers['surrogate-control'];
  for (const method of ['HEAD', 'GET']) {
    expect(await said('/content/events.pdf', method)).toBeUndefined();
    expect(await said('/content/empty.pdf', method)).toBeUndefined();
    expect(await said('/content/zipped.pdf', method)).toBe('max-age=9');
  }
});

test('defines follow from the environment, which a file may give', async () => {
  const shop = await startRender();
  const files = {
    'local.env': `# local\nexport COMMERCE_ENDPOINT="http://127.0.0.1:${shop.port}/graphql"\nDISP_RUN_MODE=dev\n`,
  };
  const folder = folderWith({ ...BARE_PROJECT, ...files });
  const it = await cloudProject({}, { folder, load: { envFile: `${folder}/local.env` } });
  await it.get('/api/graphql?query=1', { Cookie: 'aep-segments-membership=a,b' });
  expect(shop.seen).toMatchObject([{ url: '/graphql?query=1', headers: { 'aep-segments-membership': 'a,b' } }]);
  expect((await it.get('/crx/de/index.jsp')).status).toBe(200);
  const { stdout } = await run([
    'explain',
    folder,
    '/crx/de/',
    '--render',
    'localhost:1',
    '--env-file',
    `${folder}/local.env`,
  ]);
  expect(stdout).toContain('proxied');
});

test('ProxyRemote sends a proxied request through a forward proxy', async () => {
  const egress = await startRender();
  egress.server.on(
    'connect',
    ({ url }, socket) => void socket.end(egress.seen.push({ url }) && 'HTTP/1.1 403 Forbidden\r\n\r\n'),
  );
  const environment = {
    COMMERCE_ENDPOINT: 'http://shop.invalid/graphql',
    AEM_COMMERCE_ENDPOINT_2: 'https://secure.invalid/graphql',
    AEM_HTTP_PROXY_HOST: '127.0.0.1',
    AEM_HTTP_PROXY_PORT: `${egress.port}`,
  };
  const it = await cloudProject({}, { load: { environment } });
  expect([(await it.get('/api/graphql')).status, (await it.get('/api/graphql/endpoint-2')).status]).toEqual([200, 503]);
  expect(egress.urls()).toEqual(['http://shop.invalid/graphql', 'secure.invalid:443']);
});

test.each([
  [{}, /^$/],
  [{ DISP_LOG_LEVEL: 'debug' }, /^\[D\]/],
  [{ REWRITE_LOG_LEVEL: 'trace2' }, /^\[T\].* rewrite: \/ -> \/index.html \(/],
])('the log levels %j', async (environment, expected) => {
  const it = await cloudProject({}, { load: { environment } });
  await it.get('/');
  expect(it.log.flatMap((line) => /\[[DT]\].*/.exec(line) ?? []).join('\n')).toMatch(expected);
});

test("the archetype's missing conf.d/proxy is a warning", () => {
  const { diagnostics, configuration } = loadProject(withRules('Include conf.d/proxy/*.proxy'));
  expect([configuration !== undefined, diagnostics.find(({ code }) => code === 'include-empty')?.severity]).toEqual([
    true,
    'warning',
  ]);
  expect(loadProject(withRules('Include conf.d/other/*.conf')).configuration).toBeUndefined();
});

test('a stray byte leaves the UTF-8 around it as it is', () => {
  const bytes = Buffer.concat([Buffer.from('\uFEFF/url "/café/*" # No'), Buffer.from([0xeb, 0x6c, 0x20, 0x80])]);
  expect(decodeText(bytes)).toBe('/url "/café/*" # Noël €');
});

const CLOUD = {
  'conf.d/site.conf': `Include conf.d/variables/default.vars
    Define AEM_PORT 2
    DispatcherConfig conf.dispatcher.d/dispatcher.any
    DispatcherLog /etc/httpd/logs/dispatcher.log
    Include /etc/httpd/conf.d/enabled_vhosts/*.vhost
    <IfDefine ENVIRONMENT_DEV>\nProxyPass /crx http://\${AEM_HOST}:\${AEM_PORT}/crx\n</IfDefine>`,
  'conf.d/enabled_vhosts/a.vhost':
    '<VirtualHost *:80>\nDocumentRoot ${DOCROOT}\nSetHandler dispatcher-handler\nHeader set X-Vars "${FORCE_SSL} ${EXPIRATION_TIME}"\n</VirtualHost>',
  'conf.dispatcher.d/dispatcher.any': '$include "enabled_farms/*.farm"',
  'conf.dispatcher.d/enabled_farms/a.farm': anyText({ farm: '/filter { { /type "allow" /url "*.html" } }' }).replace(
    '"docroot"',
    '"${DOCROOT}"',
  ),
};

test.each([
  [undefined, 404],
  ['dev', 200],
])("a cloud project gets its host's part; with ENVIRONMENT_TYPE %s, /crx gives %i", async (type, status) => {
  const [render, folder, cacheRoot] = [await startRender(), folderWith(CLOUD), folderWith()];
  const load = {
    renders: [{ hostname: '127.0.0.1', port: render.port }],
    cacheRoot,
    environment: { ENVIRONMENT_TYPE: type, AEM_PORT: '1' },
  };
  const it = await scene({ renders: [render], folder, entry: '.', load });
  expect((await it.get('/a.html')).headers['x-vars']).toBe('0 300');
  expect((await it.get('/crx/de')).status).toBe(status);
  await until(() => filesIn(cacheRoot).includes('/mnt/var/www/html/a.html'));
  expect(filesIn(folder)).toHaveLength(Object.keys(CLOUD).length);
});
