import { readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { OfflineResponder } from '../../../src/inspect/ask/offline.ts';
import { RemoteResponder } from '../../../src/inspect/ask/remote.ts';
import { readTestCases, runTests } from '../../../src/inspect/test/run-tests.ts';
import { run } from '../../support/cli.ts';
import { folderWith } from '../../support/files.ts';
import { anyText } from '../../support/scene.ts';
import { httpdText, site } from '../../support/site.ts';

const FILTER = '/filter { /none { /type "deny" /url "*" } /pages { /type "allow" /url "/content/*" } }';
const RULES = `RewriteEngine On
RewriteRule ^/old$ /new.html [R=301,L]
RewriteRule ^/(en\\.html)$ /content/site/$1 [PT]
Header set X-Frame-Options DENY`;
const CASES = `
- url: https://www.example.com/old
  expect: { status: 301, location: /new.html }
- url: /system/console
  expect: { blocked: true }
- url: /en.html
  expect: { farm: site, target: /content/site/en.html, cacheable: true, headers: { x-frame-options: DENY, Server-Timing: null } }
- url: /en.html
  render: { headers: { Cache-Control: private } }
  expect: { cacheable: false }
`;
const project = (files = {}) =>
  folderWith({ 'httpd.conf': httpdText(RULES), 'dispatcher.any': anyText({ farm: FILTER }), ...files });
const casesIn = (name: string, content) => readTestCases(join(folderWith({ [name]: content }), name));

test('a failure shows expected, actual and the rule, in the terminal, JSON and JUnit', async () => {
  const cwd = project({
    'good.yaml': CASES,
    'bad.yaml': '\n- name: a <b>\n  url: /old\n  expect: { status: 302 }\n- url: /crx\n  expect: { blocked: false }',
  });
  expect(await run(['test', 'httpd.conf', 'good.yaml'], { cwd })).toMatchObject({
    status: 0,
    stdout: '4 passed, 0 failed\n',
  });
  const { status, stdout } = await run(['test', 'httpd.conf', 'bad.yaml', '--junit', 'out/results.xml'], { cwd });
  expect(status).toBe(1);
  expect(stdout).toContain(
    'a <b>  (bad.yaml:2)\n  status: expected 302, got 301, decided by the rewrite rule (httpd.conf:7)',
  );
  expect(stdout).toContain('decided by the filter rule /none');
  expect(readFileSync(join(cwd, 'out/results.xml'), 'utf8')).toMatch(/tests="2" failures="2".*name="a &lt;b/s);
  expect(JSON.parse((await run(['test', 'httpd.conf', 'bad.yaml', '--json'], { cwd })).stdout)).toMatchObject({
    passed: 0,
    failed: 2,
    cases: [
      { file: 'bad.yaml', line: 2, passed: false, differences: [{ field: 'status', expected: 302, actual: 301 }] },
      {},
    ],
  });
});

test.each([
  ['a configuration with errors', 'broken.conf', 'good.yaml'],
  ['a missing file of cases', 'httpd.conf', 'missing.yaml'],
])('JUnit results of an earlier run do not outlive %s', async (_, config, cases) => {
  const cwd = project({ 'good.yaml': CASES, 'broken.conf': '<Location />', 'results.xml': '<testsuites/>' });
  expect((await run(['test', config, cases, '--junit', 'results.xml'], { cwd })).status).toBe(1);
  expect(readFileSync(join(cwd, 'results.xml'), 'utf8')).toContain('tests="1" failures="0" errors="1"');
});

test.each([CASES, '<VirtualHost *:80>', '<phpunit><testsuites/></phpunit>'])(
  'a file that was named for --junit by mistake is left alone (%#)',
  async (text) => {
    const cwd = project({ 'good.yaml': CASES, other: text });
    expect((await run(['test', 'httpd.conf', '--junit', 'other', 'good.yaml'], { cwd })).status).toBe(2);
    expect(readFileSync(join(cwd, 'other'), 'utf8')).toBe(text);
  },
);

test('against a server, what cannot be observed is skipped', async () => {
  const it = await site(RULES, { farm: FILTER });
  const server = new RemoteResponder(`http://127.0.0.1:${it.port}`, 1000);
  onTestFinished(() => server.close());
  const report = await runTests(server, await casesIn('a.yaml', CASES));
  expect(report).toMatchObject({ passed: 2, failed: 0, skipped: 2 });
  expect(report.cases.map(({ skipped }) => skipped)).toEqual([[], ['blocked'], ['farm', 'target'], ['cacheable']]);
});

test('a run in which every case is skipped fails', async () => {
  const { port } = await site(RULES, { farm: FILTER });
  const cwd = project({ 'unseen.yaml': '- url: /en.html\n  expect: { farm: site }' });
  expect(await run(['test', `http://127.0.0.1:${port}`, 'unseen.yaml'], { cwd })).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('nothing was tested'),
  });
});

const SHEET = 'url,status,location\n/old,301,/new.html\n/café,302,"/a,b"\n';
test.each([
  ['semicolons and CRLF', 'URL;Status;Location\r\n/old;301;/new.html\r\n/café;302;/a,b\r\n'],
  ['a BOM', `\ufeff${SHEET}`],
  [
    'UTF-16 with tabs',
    Buffer.from('\ufeffurl\tstatus\tlocation\r\n/old\t301\t/new.html\r\n/café\t302\t/a,b', 'utf16le'),
  ],
  ['Windows-1252', Buffer.from(SHEET, 'latin1')],
  [
    'a title, empty rows and other columns',
    'sep=;\nOur "redirects;;\n;;;\nNote;Location; url ;STATUS\nx;/new.html;/old;301\n;;;\n\n;/a,b;/café\u00a0;302 Found',
  ],
])('a sheet with %s reads like the clean one', async (_, content) => {
  const essence = (cases) => cases.map(({ request, expect: expected }) => [request, expected]);
  expect(essence(await casesIn('a.csv', content))).toEqual(essence(await casesIn('a.csv', SHEET)));
});

test.each([
  ['a.csv', '/old,301,/new', 'a.csv:1: this sheet has no header row'],
  ['a.csv', 'title\nurl,status\n/old,moved', 'a.csv:3: a status is a number'],
  ['a.csv', 'url,status,location\n/old,301,/a,b', 'a.csv:2: this row has more cells'],
  [
    'a.csv',
    'url,status,note\n/a,200,"open\n/b,200,x\n/c,200,"ok"',
    'a.csv:2: a double quote in this row is not closed',
  ],
  [
    'a.csv',
    'title\nurl,status,note\n/a,200,"a ""b"" c\n/b,200,"ok"',
    'a.csv:3: a double quote in this row is not closed',
  ],
  ['a.csv', 'url,status,note\n/a,200,"open\n/b,200,27" \n', 'a.csv:2: a double quote in this row is not closed'],
  ['a.csv', 'name,url,status\n"open,/a,200\n"Second",/c,200', 'a.csv:2: a double quote in this row is not closed'],
  ['a.csv', 'url,status,page\n/a,301,www.a.test/b', 'a.csv:2: the column "page" holds a URL'],
  ['a.csv', 'url,status', 'holds no test case'],
  ['a.xlsx', Buffer.from('504b03040000', 'hex'), 'save the sheet as CSV'],
  [
    'a.yaml',
    '- url: /a\n  expect: { status: 200 }\n- url: /a\n  expect: { staus: 200 }',
    'a.yaml:3: "staus" has no meaning in expect; did you mean "status"?',
  ],
  ['a.yaml', '- url: /a', 'expects nothing'],
  ['a.yaml', '- url: &a /a\n  expect: &b {}\n- url: *a\n  expect: *b\n- *c', 'a.yaml:5: *c has no anchor'],
  ['a.yaml', '- url: /a\n---\n- url: /b', 'a.yaml:2: a test file holds one YAML document'],
  ['a.yaml', '- url: /a\n  expect: { status', 'a.yaml:2: this is not valid YAML'],
])('a mistake in %s names its cause and place', async (name, content, message) => {
  await expect(casesIn(name, content)).rejects.toThrow(message);
});

test('for generated configurations, offline results are those of a running server', async () => {
  const pick = fc.constantFrom;
  const directive = pick(
    'RewriteRule ^/a/(.*) /b/$1 [PT]',
    'RewriteRule ^/b/x /a/y.html [R=301,L]',
    'RewriteCond %{QUERY_STRING} q\nRewriteRule json$ - [F]',
    'RewriteCond %{HTTP:X-Forwarded-Proto} !https\nRewriteRule ^/a/y https://site.test/a/y [R,L]',
    'Redirect 410 /b/y',
    'ErrorDocument 404 /b/missing.html',
    '<Location /a>\nRequire all denied\n</Location>',
    '<LocationMatch html$>\nHeader set X-Mark page\n</LocationMatch>',
    'Header always append X-Mark any',
  );
  const rule = fc.tuple(
    pick('allow', 'deny'),
    pick('/url "*"', '/url "/a/*"', '/extension "html"', '/query "q*"', '/selectors "s"', '/method "GET"'),
  );
  const urls = ['http', 'https'].flatMap((scheme) =>
    [
      '/a/x.html',
      '/a/y',
      '/b/x.s.json',
      '/b/y.html',
      '/b/z.html?q=1',
      '/c.json?utm=1',
      '/c.json?q',
      '/a/%2e%2e/c.css',
      '/c%2Fd',
    ].map((path) => `${scheme}://site.test${path}`),
  );
  const configurations = fc.tuple(
    fc.array(directive, { maxLength: 5 }),
    fc.array(rule, { minLength: 1, maxLength: 4 }),
  );
  for (const [directives, rules] of fc.sample(configurations, { seed: 15, numRuns: 25 })) {
    const it = await site(`RewriteEngine On\n${directives.join('\n')}`, {
      farm: `/filter { ${rules.map(([type, test], index) => `/${index} { /type "${type}" ${test} }`).join(' ')} }`,
      settings: { trustedProxies: ['127.0.0.1'] },
      cache: '/ignoreUrlParams { /0 { /type "allow" /glob "utm" } }',
    });
    const [offline, server] = [
      new OfflineResponder(it.server.configuration),
      new RemoteResponder(`http://127.0.0.1:${it.port}`, 100_000),
    ];
    const cases = [];
    for (const url of urls) {
      const { status, location, blocked, cacheable, headers } = await offline.ask({ url });
      const expected = { status, location, blocked, cacheable, headers: { 'X-Mark': headers.get('x-mark') ?? null } };
      cases.push({ name: url, file: '', line: 0, request: { url }, expect: expected });
    }
    const report = await runTests(server, cases);
    expect(
      report.cases.filter(({ passed }) => !passed),
      `${directives} ${rules}`,
    ).toEqual([]);
    expect(report.passed).toBe(urls.length);
    await server.close();
  }
});

test("a sheet's target column is read under its usual titles, and is never left out in silence", async () => {
  const [found] = await casesIn('a.csv', 'Source URL,Redirect URL,Status\n/old,/new,301');
  expect(found.expect).toEqual({ status: 301, location: '/new' });
  await expect(casesIn('a.csv', 'URL,Ziel,Status\n/old,/new,301')).rejects.toThrow('the column "Ziel" holds a URL');
});

test('a column with the exact title wins over one with a usual title', async () => {
  const [found] = await casesIn('a.csv', 'Source,URL,Target,Location\nticket 1,/old,blank,/new');
  expect([found.request.url, found.expect.location]).toEqual(['/old', '/new']);
});

test('a folder stands for the test files below it too', async () => {
  const sheet = (url: string) => `url,status\n${url},200`;
  const folder = folderWith({ 'a.csv': sheet('/a'), 'b/c.csv': sheet('/c'), 'd/notes.md': '', '.git/e.csv': '' });
  expect((await readTestCases(folder)).map(({ name }) => name)).toEqual(['/a', '/c']);
});

test('a list that only the render has is named, unless a server has saved it', async () => {
  const farm = '/filter { } /vanity_urls { /url "/list" /file "saved.txt" }';
  const files = { 'dispatcher.any': anyText({ farm }), 'a.csv': 'url,status\n/sale,200' };
  const test = (more) => run(['test', 'dispatcher.any', 'a.csv'], { cwd: folderWith({ ...files, ...more }) });
  expect(await test({})).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('without the vanity URLs of site'),
  });
  expect(await test({ 'saved.txt': '/sale' })).toMatchObject({ status: 0, stderr: '' });
});

test('a failure names the Header rule, and the real reason for not caching', async () => {
  const cwd = project({
    'a.yaml':
      '- url: /en.html\n  headers: { Authorization: x }\n  expect: { cacheable: true, headers: { X-Frame-Options: 1.0 } }',
  });
  const { stdout } = await run(['test', 'httpd.conf', 'a.yaml'], { cwd });
  expect(stdout).toContain('cacheable: expected true, got false: request contains authorization');
  expect(stdout).toContain('expected 1.0, got DENY, decided by the Header rule (httpd.conf:9)');
});

test('a folder of cases includes linked folders, each once', async () => {
  const folder = folderWith({ 'own/a.csv': SHEET, 'shared/b.csv': SHEET });
  symlinkSync('../shared', join(folder, 'own/linked'));
  symlinkSync('loop', join(folder, 'own/loop'));
  symlinkSync('../own', join(folder, 'shared/back'));
  expect(await readTestCases(join(folder, 'own'))).toHaveLength(4);
});

test.each([
  'Old URL,New URL,Redirect Type\n/old,/new,301',
  'source,target,code,type,status\n/old,/new,301,url,active',
  'URL,Status Code,Status,Redirect URL\n/old,301,Moved Permanently,/new',
  'url,status,location,note\n/old,301,/new,"also:\n/w, /x, /y, /z"',
  'From,To,Redirect Type\n/old,/new,Permanent (301)',
  'From,To,Redirect Type\n/old,/new,Dauerhaft (301)',
  'From,To,Redirect Type\n/old,/new,R301',
  'From,To,Type\n/old,/new,HTTP 301 - keep query',
  'From,To,Redirect Type\n/old,/new,Moved Permanently (301)',
  'From,To,Redirect Type\n/old,/new,Permanent Redirect - 301',
])('the status is read from the column that has it: %j', async (sheet) => {
  expect(await casesIn('a.csv', sheet)).toMatchObject([{ expect: { status: 301, location: '/new' } }]);
});

test.each([
  ['Domain,url,status\nwww.a.test,/old,302', { status: 302, location: undefined }],
  ['From,To,Type\n/old,/new,TICKET-302', { status: undefined, location: '/new' }],
  ['From,To,Redirect Type\n/old,/new,Permanent (was 302)', { status: undefined, location: '/new' }],
  ['From,To,Redirect Type\n/old,/new,Temporary (WEB-301)', { status: undefined, location: '/new' }],
  ['From,To,Type\n/old,/new,410 replaced', { status: undefined, location: '/new' }],
  ['From,To,Type\n/old,/new,Permanent - 301', { status: 301, location: '/new' }],
  ['url,status,note\n/old,200,"""Old"" page\nmoved 12/03"', { status: 200, location: undefined }],
  ['From,To,Type\n/old,,410 - Gone', { status: 410, location: undefined }],
  ['From,To,Type\n/old,,Gone (410)', { status: 410, location: undefined }],
  ['From,To,Type\n/old,/new,ticket (302)', { status: undefined, location: '/new' }],
  ['From,To,Type\n/old,/new,"was temporary (302), now 301"', { status: undefined, location: '/new' }],
  ['From,To,Type\n/old,/new,"[R=301,L]"', { status: 301, location: '/new' }],
  ['From,To,Type\n/old,/new,HTTP/1.1 301 Moved', { status: 301, location: '/new' }],
  ['url,status,size,note\n/old,200,27" wide,"one\nand/or two"', { status: 200, location: undefined }],
  ['From,To,Type\n/old,/new,404 fix', { status: undefined, location: '/new' }],
])("of the other columns, only a redirect's type is read: %j", async (sheet, expected) => {
  expect((await casesIn('a.csv', sheet))[0].expect).toEqual(expected);
});
