import { expect, test } from 'vitest';
import { run } from '../support/cli.ts';
import { folderWith } from '../support/files.ts';
import { twins } from './oracle/httpd.ts';

test('diff between httpd and dispatchd finds a planted difference and nothing else', async () => {
  const { ports } = await twins([
    `RewriteEngine On
    RewriteRule ^/old/(.*) /new/$1 [R=301,L]
    RewriteRule ^/secret - [F]
    RewriteRule ^/(en/.*) /content/site/$1 [PT]
    Header always set X-Frame-Options DENY
    ExpiresActive On
    ExpiresByType text/css A300
    <IfModule disp_apache2.c>
      Redirect 302 /planted /elsewhere
    </IfModule>`,
  ]);
  const urls = [
    '/old/a?b=c',
    '/secret',
    '/en/page.html',
    '/a.css',
    '/status404.html',
    '/planted',
    '/caf%C3%A9.html',
    '/a%2Fb',
  ];
  const cwd = folderWith({
    'access.log': urls
      .map((url) => `192.0.2.1 "host0" - [01/Jan/2026:09:00:00 +0000] "GET ${url} HTTP/1.1" 200 1 "-" "-"`)
      .join('\n'),
  });
  const { status, stdout } = await run(
    ['diff', ...ports.map((port) => `http://127.0.0.1:${port}`), 'access.log', '--json'],
    { cwd },
  );
  expect([status, JSON.parse(stdout)]).toMatchObject([
    1,
    {
      requests: urls.length,
      changes: [{ url: '/planted', old: { status: 200 }, new: { status: 302, location: 'http://host0/elsewhere' } }],
    },
  ]);
});
