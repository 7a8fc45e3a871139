import { expect, test } from 'vitest';
import { systemClock } from '../../../src/base/clock.ts';
import { run } from '../../support/cli.ts';
import { folderWith } from '../../support/files.ts';
import { startRender, until } from '../../support/http.ts';
import { anyText, scene } from '../../support/scene.ts';
import { site } from '../../support/site.ts';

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

test('--match finds names that are too long for the disk, and they are gone at once', async () => {
  const it = await scene();
  const long = 'n'.repeat(300);
  const paths = [`/${long}.css`, `/${long}/a.css`, `/${long};a+b.css`];
  await it.infos(...paths, ...paths, `/x${long}.css`);
  const flags = ['--config', 'dispatcher.any', '--match', `/${long}*.css`];
  expect((await run(['flush', urlOf(it), ...flags], { cwd: it.folder })).status).toBe(0);
  expect(await it.infos(...paths, `/x${long}.css`)).toEqual(['caching', 'caching', 'caching', 'cached']);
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

test('a dry run says so if the docroot is not there, and --match takes no action', async () => {
  const cwd = folderWith({ 'dispatcher.any': anyText({ ports: [1] }) });
  const flush = (...flags) =>
    run(['flush', 'http://127.0.0.1:1', ...flags, '--dry-run', '--config', 'dispatcher.any'], { cwd });
  expect((await flush('/a')).stdout).toMatch(/^The docroot .* does not exist/);
  expect(await flush('--match', '*', '--action', 'Test')).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('take no --action'),
  });
});

test('flush sends; with --dry-run it lists, and sends nothing', async () => {
  const it = await scene({ cache: '/statfileslevel "1"' });
  await it.infos('/caf%C3%A9/a.html', '/caf%C3%A9/a/b.html', '/caf%C3%A9/c.html');
  const command = ['flush', `127.0.0.1:${it.port}`, '/café/a', '--action', 'delete'];
  const logged = it.log.length;
  const { stdout } = await run([...command, '--dry-run', '--config', it.entry]);
  expect(stdout.replaceAll(it.docroot, '')).toBe(
    'A flush of /café/a in farm site would:\n  delete /café/a.html\n  delete /café/a/\n  touch /.stat\n  touch /café/.stat\n',
  );
  expect([(await run([...command, '--dry-run'])).status, it.log.length, it.cached().length]).toEqual([2, logged, 3]);
  expect(await run(command)).toMatchObject({
    status: 0,
    stdout: '/café/a: flushed, 1 file and 1 whole folder deleted\n',
  });
  expect(it.cached()).toEqual(['/café/c.html']);
});

test("flush speaks Dispatcher's protocol, and fails when the server does", async () => {
  const server = await startRender((_, response) => response.writeHead(403).end());
  expect(
    await run([
      'flush',
      `http://127.0.0.1:${server.port}`,
      '/a',
      '--resource-only',
      '--refetch',
      '/a.html',
      '--refetch',
      '/b.html',
    ]),
  ).toMatchObject({ status: 1, stdout: expect.stringContaining('/allowedClients') });
  expect(server.seen).toMatchObject([
    {
      method: 'POST',
      url: '/dispatcher/invalidate.cache',
      body: '/a.html\n/b.html',
      headers: {
        'cq-action': 'Activate',
        'cq-handle': '/a',
        'cq-action-scope': 'ResourceOnly',
        'content-type': 'text/plain',
      },
    },
  ]);
});

test('a dry run warns of /allowedClients, and spares only files that are there', async () => {
  const it = await scene({ cache: '/allowedClients { /0 { /type "allow" /glob "192.0.2.1" } }' });
  await it.get('/a.html');
  const flags = ['--refetch', '/a.html', '--refetch', '/never.html', '--dry-run', '--config', it.entry];
  const { stdout } = await run(['flush', urlOf(it), '/a', ...flags]);
  expect(stdout).toMatch(/^\/allowedClients refuses a flush from localhost/);
  expect(stdout.match(/keep until.*/g)).toEqual([`keep until fetched again ${it.docroot}/a.html`]);
});

test('a dry run follows a listed URL through the rewrite rules', async () => {
  const it = await site('RewriteEngine On\nRewriteRule ^/a\\.json$ /content/a.json [PT]');
  await it.get('/a.json');
  const flags = ['--refetch', '/a.json', '--dry-run', '--config', it.entry];
  const said = async (action) => (await run(['flush', urlOf(it), '/fragment', '--action', action, ...flags])).stdout;
  expect(await said('Activate')).toContain(`keep until fetched again ${it.docroot}/content/a.json`);
  expect(await said('Delete')).toContain(`mark as expired ${it.docroot}/content/a.json`);
});

test('a dry run leaves out a listed line that is no path, as the server does', async () => {
  const it = await scene();
  await it.get('/a.json');
  const { stdout } = await run([
    'flush',
    urlOf(it),
    '/other',
    '--refetch',
    'x/a.json',
    '--dry-run',
    '--config',
    it.entry,
  ]);
  expect([stdout.includes('would'), stdout.includes('a.json')]).toEqual([true, false]);
});

test('flush claims no more than it has done, and names a port without TLS', async () => {
  const it = await scene();
  expect((await run(['flush', urlOf(it), '/a', '--action', 'test'])).stdout).toContain('nothing was flushed');
  expect(await run(['flush', urlOf(it), '/a', '--refetch', 'a.html'], { env: { DISPATCHD_URL: urlOf(it) } })).toEqual({
    status: 0,
    stdout: '/a: flushed, 0 files deleted\n',
    stderr: expect.stringContaining('"a.html" will not be fetched again'),
  });
  expect((await run(['flush', `https://127.0.0.1:${it.port}`, '/a'])).stderr).toContain('does not speak TLS');
});

test('cache blames --cache-root only if the docroot is missing', async () => {
  const it = await scene();
  const said = async (...words) => (await run(['cache', it.entry, ...words])).stdout;
  expect(await said()).toContain('The cache is empty');
  expect(await said('/short*')).toContain('the path after rewriting');
  expect(await said('--cache-root', folderWith())).toContain('Give the same --cache-root');
});

test("flush --match fails if it cannot see the server's docroot, but not if nothing there matches", async () => {
  const it = await scene();
  const flush = (...words) => run(['flush', urlOf(it), '--config', it.entry, '--match', '/a*', ...words]);
  expect((await flush()).status).toBe(0);
  expect(await flush('--cache-root', folderWith())).toMatchObject({
    status: 1,
    stdout: expect.stringContaining('Give the same --cache-root'),
  });
});

test('a cached name with ".." in it does not stop flush --match', async () => {
  const it = await site('AllowEncodedSlashes NoDecode');
  await it.infos('/a/b;u=x%2F..%2Fy.json', '/a/..%2Fa%2Fc.json', '/a/d.json');
  expect(it.cached()).toHaveLength(3);
  const { status, stdout } = await run(['flush', urlOf(it), '--config', it.entry, '--match', '/a/*']);
  expect([status, it.cached()]).toEqual([1, ['/a/..%2Fa%2Fc.json']]);
  expect(stdout).toContain('/a/..%2Fa%2Fc.json: not flushed, so remove it by hand');
});

test.each(['http://brand.test/a.html', '/a.html'])(
  "flush --url --refetch %s fetches under the URL's host",
  async (line) => {
    const it = await scene();
    const url = 'http://brand.test/a.html';
    await run(['flush', urlOf(it), '--config', it.entry, '--url', url, '--refetch', line]);
    await until(() => it.render.seen.length > 0);
    expect(it.render.seen[0].headers.host).toBe('brand.test');
  },
);
