import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect, onTestFinished, test } from 'vitest';
import { systemClock } from '../../src/base/clock.ts';
import { launch, MAIN, run } from '../support/cli.ts';
import { folderWith, writeFiles } from '../support/files.ts';
import { freePort, startRender, until } from '../support/http.ts';
import { anyText, scene } from '../support/scene.ts';
import { httpdText, site } from '../support/site.ts';

const urlOf = ({ port }) => `http://127.0.0.1:${port}`;
const SHORT_URLS = 'RewriteEngine On\nRewriteRule ^/(\\w+\\.html)$ /content/$1 [PT]';

test('cache lists files with their state, and flush deletes by glob or by URL', async () => {
  const it = await site(SHORT_URLS, { clock: systemClock });
  await it.infos('/a.html', '/b.html', '/content/a.css', '/content/x/c.css');
  const command = (...words) => run(words, { cwd: it.folder });
  expect((await command('flush', urlOf(it), '/other')).stdout).toBe('/other: flushed, 0 files deleted\n');
  const { files } = JSON.parse((await command('cache', 'httpd.conf', '/content/a*', '--json')).stdout);
  expect(files).toMatchObject([
    { path: '/content/a.css', state: 'fresh', reason: 'cached' },
    { path: '/content/a.html', state: 'stale', reason: 'statfile' },
  ]);
  const byUrl = await command('flush', urlOf(it), '--config', 'httpd.conf', '--url', 'https://site.test/a.html?x');
  expect(byUrl.stdout).toBe('/content/a.html: flushed, 1 file deleted\n');
  await command('flush', urlOf(it), '--config', 'httpd.conf', '--match', '*.css');
  expect((await command('cache', 'httpd.conf')).stdout).toMatch(
    /^docroot\n +stale +\d+ +\/content\/b.html .*\n1 file /,
  );
});

test.each([
  [
    '',
    '/allowedClients { /0 { /type "deny" /glob "*" } }',
    'failed with 403: /allowedClients does not allow 127.0.0.1',
  ],
  ['Redirect /dispatcher https://site.test', '', 'a rule redirects the flush to https://site.test/invalidate.cache'],
  ['ProxyPass /dispatcher http://127.0.0.1:${PORT}', '', 'not confirmed'],
])('a flush that fails names the cause: %s %s', async (rule, cache, message) => {
  expect(await run(['flush', urlOf(await site(rule, { cache })), '/a'])).toMatchObject({
    status: 1,
    stdout: expect.stringContaining(message),
  });
});

test('warm follows a sitemap index through the named server alone, and reads lists', async () => {
  const urlset =
    '<urlset xmlns:i="x"><url><loc>https://site.test/a.html</loc><i:image><i:loc>/image.png</i:loc></i:image></url><url><loc><![CDATA[https://site.test/b.html]]></loc></url></urlset>';
  const script = (request, response) => {
    if (request.url === '/part.xml.gz') response.end(gzipSync(urlset));
    else response.writeHead(request.url === '/gone.html' ? 404 : 200).end('page');
  };
  const it = await scene({ script });
  writeFiles(it.folder, {
    'index.xml':
      '\n<?xml version="1.0"?><sitemapindex><sitemap><loc>https://site.test/part.xml.gz</loc></sitemap></sitemapindex>',
    'list.txt': '\ufeff/c.html\r\n/c.html\r\n/gone.html\r\nPOST /form.html\r\n',
  });
  const { status, stdout } = await run(['warm', urlOf(it), 'index.xml', 'list.txt'], { cwd: it.folder });
  expect([status, stdout]).toEqual([1, '/gone.html: status 404\nAsked for 4 URLs: 1 failed.\n']);
  expect(await it.infos('/a.html', '/b.html', '/c.html', '/image.png')).toEqual([
    'cached',
    'cached',
    'cached',
    'caching',
  ]);
});

test('tail shows the requests of all workers that pass its filter, and the log has one line for each', async () => {
  const render = await startRender();
  const folder = folderWith({
    'httpd.conf': httpdText(`${SHORT_URLS}\nCustomLog "|cat" "%r"`),
    'dispatcher.any': anyText({ ports: [render.port] }),
  });
  const admin = `127.0.0.1:${await freePort()}`;
  const server = await launch([
    'serve',
    join(folder, 'httpd.conf'),
    '--workers',
    '2',
    '--admin',
    admin,
    '--cache-status',
  ]);
  const tail = spawn(process.execPath, [MAIN, 'tail', admin, '--url', '/content/*', '--outcome', 'miss', '--json']);
  onTestFinished(() => void tail.kill());
  const heard = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'])
    tail[name].on('data', (chunk) => {
      heard[name] += chunk;
    });
  await until(() => heard.stderr.includes('Following'));
  const statuses = [];
  for (const path of ['/a.html', '/a.html', '/x/y.css?q', '/b.html'])
    statuses.push((await server.get(path)).headers['cache-status']);
  expect(statuses.slice(0, 3)).toEqual([
    'dispatchd; fwd=uri-miss; stored; detail=absent',
    'dispatchd; hit',
    'dispatchd; fwd=bypass; detail=query',
  ]);
  await until(() => heard.stdout.includes('/a.html') && heard.stdout.includes('/b.html'));
  const shown = heard.stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(shown.map(({ url, target }) => `${url} ${target}`).sort()).toEqual([
    '/a.html /content/a.html',
    '/b.html /content/b.html',
  ]);
  await server.said(/"GET \/b.html" - miss/);
  expect(server.output().match(/b\.html/g)).toHaveLength(1);
});

test('the start names a host that is served, and a render that cannot be reached', async () => {
  const hosts =
    'DispatcherConfig dispatcher.any\n<VirtualHost *>\nServerName other\n</VirtualHost>\n<VirtualHost *>\nServerName site.test\nSetHandler dispatcher-handler\n</VirtualHost>';
  const folder = folderWith({ 'httpd.conf': hosts, 'dispatcher.any': anyText({ ports: [await freePort()] }) });
  const server = await launch(['serve', join(folder, 'httpd.conf'), '--workers', '1']);
  expect(await server.said(/curl -i -H 'Host: site.test' http/)).toBeTruthy();
  expect(await server.said(/the render 127.0.0.1:\d+ cannot be reached/)).toBeTruthy();
});

test('init writes a starter whose tests pass, and overwrites nothing', async () => {
  const cwd = folderWith();
  expect((await run(['init', 'site'], { cwd })).status).toBe(0);
  expect((await run(['test', 'site/dispatcher.any', 'site/tests.yaml'], { cwd })).stdout).toBe('5 passed, 0 failed\n');
  expect(await run(['init', 'site'], { cwd })).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('exists already'),
  });
});

test('a misspelt flag gets a suggestion', async () => {
  expect(await run(['check', 'x', '--rendr', 'a:1'])).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('Did you mean --render?'),
  });
});

test('explain names the parameter, the nearest allow, the failed condition and the headers', async () => {
  const cwd = folderWith({
    'httpd.conf': httpdText(
      'RewriteEngine On\nRewriteCond %{HTTP_HOST} ^www\nRewriteRule ^/content/a /b [PT]\nHeader set X-Mark yes',
    ),
    'dispatcher.any': anyText({
      farm: '/filter { /none { /type "deny" /url "*" } /pages { /type "allow" /path "/content/*" /extension "html" } }',
      cache: '/ignoreUrlParams { /0 { /type "allow" /glob "utm" } }',
    }),
  });
  const explain = async (url) => (await run(['explain', 'httpd.conf', url], { cwd })).stdout;
  expect(await explain('/content/a.html?utm=1&page=2')).toMatch(
    /condition on line 7 fails.*parameter "page".*X-Mark: yes/s,
  );
  expect(await explain('/content/b.json')).toContain('allow /pages would match, but for its /extension "html"');
  expect(await explain('/content/b.html')).toContain('unless its status is not 200 or its headers forbid that');
});
