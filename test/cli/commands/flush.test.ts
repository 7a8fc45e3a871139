import { expect, test } from 'vitest';
import { systemClock } from '../../../src/base/clock.ts';
import { run } from '../../support/cli.ts';
import { folderWith } from '../../support/files.ts';
import { anyText } from '../../support/scene.ts';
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
