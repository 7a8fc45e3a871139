import { expect, test } from 'vitest';
import { exchange } from '../../support/http.ts';
import { scene } from '../../support/scene.ts';

/** Checks that exactly the allowed requests reach the render, and that the others get 404. */
async function expectFilter(rules: string, allowed: string[], denied: string[]) {
  const it = await scene({ farm: `/filter { ${rules} }`, cache: '/rules { /none { /glob "*" /type "deny" } }' });
  for (const line of [...allowed, ...denied]) {
    const [path, method = 'GET'] = line.split(' ').reverse();
    expect([line, (await it.send(path, { method })).status]).toEqual([line, allowed.includes(line) ? 200 : 404]);
  }
  expect(it.render.seen).toHaveLength(allowed.length);
}

const ALLOW = '{ /type "allow" /url "*" }';

test('no match denies, and the last match wins', () =>
  expectFilter(
    '{ /type "allow" /url "/a/*" } { /type "deny" /url "/a/b*" } { /type "allow" /url "/a/b/c*" } { /type "deny" /url "*.asp" }',
    ['/a/x', '/a/b/c'],
    ['/z', '/a/b', '/a/x.asp', '/a/x.asp?q'],
  ));

test('/glob sees the whole request line', () =>
  expectFilter(
    '{ /type "allow" /glob "GET *.css HTTP/1.1" }',
    ['/a.css', '/secret?.css'],
    ['POST /a.css', '/a.css?v=1'],
  ));

test('a rule with /query needs a query', () =>
  expectFilter(
    '{ /type "deny" /method "POST" /url "/etc/*" } { /type "allow" /method "GET" /url "/etc/*" /query "a=*" }',
    ['/etc/x?a=1'],
    ['/etc/x', '/etc/x?b=1', 'POST /etc/x?a=1'],
  ));

test('one query allowed, or none', () =>
  expectFilter(
    `{ /type "deny" /method "*" /url "/path/*" } { /type "allow" /method "GET" /url "/path/*" }
     { /type "deny" /method "GET" /url "/path/*" /query "*" } { /type "allow" /method "GET" /url "/path/*" /query "a=*" }`,
    ['/path/x', '/path/x?a=1'],
    ['/path/x?b=1', '/path/x?%61=1', 'POST /path/x'],
  ));

test('a denied query stays denied when it is escaped', () =>
  expectFilter(`${ALLOW} { /type "deny" /query "debug=*" }`, ['/a?x=debug'], ['/a?debug=1', '/a?%64ebug=1']));

test('any one selector matches, or all of them together', () =>
  expectFilter(
    `${ALLOW} { /type "deny" /path "/content/*" /selectors '(feed|tidy|[0-9-]+)' /extension '(json|xml)' } { /type "deny" /selectors "a.b" }`,
    ['/content/p.json', '/content/p.tidy.html', '/other/p.tidy.json', '/p.a.html'],
    [
      '/content/p.tidy.json',
      '/content/p.x.-1.y.json',
      '/content/p.t%69dy.js%6Fn',
      '/content/p.1.json/a.css',
      '/p.a.b.html',
    ],
  ));

test('an absent part matches "" and not "*"', () =>
  expectFilter(
    `{ /type "allow" /path "/a" /selectors "*" } { /type "allow" /path "/b" /suffix "" /extension '(html)?' }`,
    ['/a.x.html', '/b.html', '/b'],
    ['/a.html', '/b.html/x'],
  ));

test('/protocol', () => expectFilter(`${ALLOW} { /type "deny" /url "/old" /protocol "HTTP/1.1" }`, ['/new'], ['/old']));

test('every reading of a path must be allowed', () =>
  expectFilter(
    '{ /type "allow" /url "*.css" } { /type "allow" /url "/graphql/*" } { /type "deny" /url "/admin/*" }',
    ['/a.css', '/graphql/q;a=b'],
    [
      '/bin/q.json;x.css',
      '/bin/q.json%3Bx.css',
      '/admin;x/a.css',
      '/;x/admin/a.css',
      '//admin/a.css',
      '/x/../admin/a.css',
      '/%61dmin/a.css',
      '/graphql/a%2Fb',
    ],
  ));

test('statfiles are never served, even with no filter', async () => {
  const it = await scene({ cache: '/statfile "docroot/last.txt"' });
  await it.flush('/a');
  for (const path of ['/.stat', '/a/%2Estat', '/last.txt']) expect((await it.get(path)).status).toBe(404);
  expect(it.render.seen).toEqual([]);
});

test('a denied request gets 404 even if its file is cached', async () => {
  const it = await scene({
    farm: `/filter { ${ALLOW} { /type "deny" /query "*" } }`,
    cache: '/ignoreUrlParams { { /glob "*" /type "allow" } }',
  });
  expect(await it.infos('/a.html', '/a.html')).toEqual(['caching', 'cached']);
  expect((await it.get('/a.html?x')).status).toBe(404);
});

const twoFarms = (first: string, second: string) => (ports) =>
  `/farms { ${[first, second].map((hosts, n) => `/farm${n} { /virtualhosts { ${hosts} } /renders { /hostname "127.0.0.1" /port "${ports[0]}" } }`).join(' ')} }`;

test.each([
  ['"www.shop.test"', '"www.shop.test/products/*"', 'www.shop.test', '/products/gloves.html', 1],
  ['"www.shop.test"', '"www.shop.test/products/*"', 'www.shop.test', '/about.html', 0],
  ['"www.shop.test/products/*"', '"*"', 'www.shop.test', '/products/a', 0],
  ['"a.test"', '"*"', 'a.test', '/', 1],
  ['"*"', '"www.Brand.*"', 'WWW.brand.ch:8080', '/', 1],
  ['"a.test"', '"a.test:81"', 'a.test', '/', 0],
  ['"a.test"', '"a.test:81"', 'a.test:81', '/', 1],
  ['"a.test"', '"https://a.test"', 'a.test', '/', 0],
  ['"b.test"', '"https://a.test/x/*"', 'a.test.', '/', 1],
  ['"b.test"', '"[::1]:80"', '[::1]', '/', 1],
  ['"a.test"', '"b.test"', 'c.test', '/', 0],
])('of %s and %s, %s%s goes to farm %i', async (first, second, host, path, farm) => {
  const it = await scene({ any: twoFarms(first, second) });
  await it.get(path, { Host: host });
  expect(it.log.at(-1)).toContain(`[farm${farm}/0]`);
});

test('--fallback-farm decides, and is logged once', async () => {
  const it = await scene({ any: twoFarms('"a"', '"b"'), load: { fallbackFarm: 'last' } });
  await it.infos('/', '/');
  expect(it.log.filter((line) => line.includes('[W]'))).toEqual([expect.stringContaining('so farm1 takes it')]);
});

test('an absolute-form target gives its own host; two hosts are refused', async () => {
  const it = await scene({ any: twoFarms('"a"', '"b"') });
  await exchange(it.port, 'GET http://b/x HTTP/1.1\r\nHost: a\r\nConnection: close, Host\r\n\r\n');
  expect(it.log.at(-1)).toContain('[farm1/0]');
  expect(it.render.seen).toMatchObject([{ url: '/x', headers: { host: 'b' } }]);
  expect(await exchange(it.port, 'GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\nConnection: close\r\n\r\n')).toMatch(
    /^HTTP\/1.1 400 /,
  );
});
