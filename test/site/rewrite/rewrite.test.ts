import { expect, test } from 'vitest';
import { before } from '../../support/fs-faults.ts';
import { site } from '../../support/site.ts';

test('two domains with short URLs share one cache, which is flushed by content path', async () => {
  const domain = (name: string, country: string) => `<VirtualHost *:80>
    ServerName ${name}
    RewriteEngine On
    RewriteRule ^/$ /en.html [R=301]
    RewriteRule ^/content/shop/${country}/(.*)$ /$1 [NE,L,R=301]
    RewriteCond %{REQUEST_URI} !^/(content|etc)
    RewriteRule ^/(.+)$ /content/shop/${country}/$1 [NC,PT,L]
  </VirtualHost>`;
  const it = await site(`${domain('us.test', 'us')}\n${domain('ca.test', 'ca')}`);
  expect((await it.get('/', { Host: 'ca.test' })).headers.location).toBe('http://ca.test/en.html');
  expect((await it.get('/content/shop/us/en.html', { Host: 'us.test' })).headers.location).toBe(
    'http://us.test/en.html',
  );
  for (const Host of ['us.test', 'ca.test']) await it.get('/en.html', { Host });
  expect(it.cached()).toEqual(['/content/shop/ca/en.html', '/content/shop/us/en.html']);
  await it.flush('/content/shop/us/en');
  expect(it.cached()).toEqual(['/content/shop/ca/en.html']);
});

test('the filter judges the rewritten URL, and so do access rules', async () => {
  const it = await site(
    'RewriteEngine On\nRewriteRule ^/go/(.*)-(.*) /content/$1/$2 [PT]\n<Location /private>\nRequire all denied\n</Location>',
    {
      farm: '/filter { { /type "allow" /url "/content/*" } { /type "allow" /url "/private/*" } }',
    },
  );
  expect([
    (await it.get('/go/..-system')).status,
    (await it.get('/go/..-private/a')).status,
    (await it.get('/go/..;-system')).status,
  ]).toEqual([404, 403, 400]);
  expect(it.render.seen).toEqual([]);
});

test("a map's value may hold a query, but a header in its place may not", async () => {
  const it = await site(
    `RewriteEngine On\nRewriteMap m txt:map.txt
    RewriteRule ^/direct \${m:old} [R,L]
    RewriteCond %{HTTP_HOST} (.+)\nRewriteCond \${m:old} (.+)\nRewriteRule ^/group %1 [R,L]
    RewriteRule ^/header /%{HTTP:X-To} [R,L]
    RewriteRule ^/default \${m:none|%{HTTP:X-To}} [R,L]`,
    { files: { 'map.txt': 'old /new?a=1' } },
  );
  const outcomes = [];
  for (const path of ['/direct', '/group', '/header', '/default']) {
    const { status, headers } = await it.get(path, { Host: 'a', 'X-To': 'new?a=1' });
    outcomes.push(headers.location ?? status);
  }
  expect(outcomes).toEqual(['http://a/new?a=1', 'http://a/new?a=1', 403, 403]);
});

test('a pattern that backtracks is cut off', async () => {
  const it = await site('<LocationMatch "^/(?!etc)(.*)/(.*)/(.*)/(.*)\\.html$">\nRequire all denied\n</LocationMatch>');
  const statuses = [];
  for (const path of ['/a/b/c/d.html', `/${'long'.repeat(20)}/b/c/d.html`, `/x.html${'/a'.repeat(3000)}`])
    statuses.push((await it.get(path)).status);
  expect(statuses).toEqual([403, 403, 500]);
});

test("a variable's ? may start the query if the operator wrote it, and not if the visitor did", async () => {
  const it = await site(
    `RewriteEngine On\nRewriteMap m txt:map.txt\nSetEnvIf X-To (.+) header=/$1 written=/new?to=$1
    RewriteRule ^ - [E=mapped:\${m:old},E=query:/%{QUERY_STRING}]
    ${['mapped', 'written', 'header', 'query'].map((name) => `RewriteRule ^/${name} %{ENV:${name}} [R,L]`).join('\n')}`,
    { files: { 'map.txt': 'old /new?a=1' } },
  );
  expect((await it.get('/mapped?b?', { 'X-To': 'b?' })).headers.location).toMatch(/\/new\?a=1$/);
  expect((await it.get('/written', { 'X-To': 'b' })).headers.location).toMatch(/\/new\?to=b$/);
  expect((await it.get('/header', { 'X-To': 'b?' })).status).toBe(403);
  expect((await it.get('/query?b?')).status).toBe(403);
});

test("a rule's variable is set if anything reads it, if only another rule's flag", async () => {
  const it = await site(`RewriteEngine on
RewriteRule ^/(a) - [E=first:$1,E=unread:x,E=made-$1:yes]
RewriteRule ^ - [E=second:%{ENV:first}]
Header set X-Seen "%{second}e %{made-a}e"`);
  expect((await it.get('/a.html')).headers['x-seen']).toBe('a yes');
});

test("with QSL and NE, a visitor's %3F cannot replace the query of a proxy rule", async () => {
  const it = await site('RewriteEngine On\nRewriteRule ^/(.*) http://127.0.0.1:${PORT}/$1?role=guest [QSL,NE,P]');
  expect([(await it.get('/a%3Frole=admin')).status, (await it.get('/a')).status]).toEqual([403, 200]);
  expect(it.render.urls()).toEqual(['/a?role=guest']);
});

test('of two lines with one key, a text map has the first and a DBM map the last', async () => {
  const it = await site(
    'RewriteEngine On\nRewriteMap t txt:m.txt\nRewriteMap d dbm:m.map\nRewriteRule ^/(.*) /${t:$1}/${d:$1} [R]',
    { files: { 'm.txt': 'a first\na last\n' } },
  );
  expect((await it.get('/a')).headers.location).toMatch(/\/first\/last$/);
});

test("a section's rewrite does not decode the visitor's path a second time", async () => {
  const it = await site('<Location /p>\nRewriteEngine On\nRewriteRule /p/([^.]+)$ /content/$1.html [END]\n</Location>');
  const names = ['%252e%252e/libs/a', 'a%252ejson%253F', 'a%2Bb%2520c'];
  for (const name of names) await it.get(`/p/${name}`);
  expect(it.render.urls()).toEqual(names.map((name) => `/content/${name}.html`));
});

test.each([
  ['/view?page=%2e%2e', '/content/%252e%252e/a.html'],
  ['/p/%252e%252e', '/content/%252e%252e/a.html'],
  ['/some/%252e%252e', '/content/%252e%252e/a.html'],
])('nor the escapes that %s brings by way of a query or a partial [B]', async (url, expected) => {
  const it = await site(`<Location />\nRewriteEngine On
    RewriteRule /p/([^.]+)$ /view?page=$1 [L]
    RewriteRule /some/([^.]+)$ /content/$1/a.html [B=&,END]
    RewriteCond %{QUERY_STRING} ^page=([^.]+)$\nRewriteRule /view$ /content/%1/a.html [QSD,END]\n</Location>`);
  await it.get(url);
  expect(it.render.urls()).toEqual([expected]);
});

test("a random map's escapes are decoded, whichever value is drawn", async () => {
  const rules = 'RewriteMap r rnd:m.txt\n<Location /p>\nRewriteEngine On\nRewriteRule ^ /${r:k} [END]\n</Location>';
  const it = await site(rules, { files: { 'm.txt': 'k a%2db|a%2Db' } });
  for (let sent = 0; sent < 20; sent++) await it.get('/p');
  expect(new Set(it.render.urls())).toEqual(new Set(['/a-b']));
});

test('a map that several hosts declare is read once', async () => {
  const host = (name: string) => `<VirtualHost *:80>
    ServerName ${name}
    RewriteEngine On
    RewriteMap moved txt:moved.txt
    RewriteRule ^/old$ \${moved:old} [R=301]
  </VirtualHost>`;
  const it = await site(`${host('a')}\n${host('b')}`, { files: { 'moved.txt': 'old /new\nold /later' } });
  let reads = 0;
  before('readFileSync', (path) => `${path}`.endsWith('moved.txt') && reads++);
  for (const name of ['a', 'b'])
    expect((await it.get('/old', { Host: name })).headers.location).toBe(`http://${name}/new`);
  expect(reads).toBe(1);
});
