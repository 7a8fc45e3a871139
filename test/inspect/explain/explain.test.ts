import fc from 'fast-check';
import { expect, test } from 'vitest';
import { explainRequest } from '../../../src/inspect/explain/explain.ts';
import { run } from '../../support/cli.ts';
import { filesIn, folderWith } from '../../support/files.ts';
import { startRender } from '../../support/http.ts';
import { anyText, scene } from '../../support/scene.ts';
import { httpdText } from '../../support/site.ts';

const pick = fc.constantFrom;
const type = pick('allow', 'allow', 'deny');
const field = pick(
  '/url "/a*"',
  '/url "*.html"',
  `/extension '(css|json)'`,
  '/selectors "x"',
  '/method "GET"',
  '/query "*"',
  '/path "/b/*"',
  '/suffix ""',
  '/glob "* /a*"',
);
const filterRule = fc.tuple(type, field).map(([kind, match]) => `{ /type "${kind}" ${match} }`);
const globRule = (...globs: string[]) =>
  fc.tuple(type, pick(...globs)).map(([kind, glob]) => `{ /type "${kind}" /glob "${glob}" }`);
const list = (rule) => fc.array(rule, { maxLength: 3 }).map((rules) => rules.join(' '));
const farm = fc
  .tuple(
    pick('"*"', '"one"', '"two/b/*"'),
    list(filterRule),
    list(globRule('/b/*', '*.css')),
    list(globRule('q', '*')),
    pick(0, 1),
    pick(0, 1, 2),
  )
  .map(
    ([
      hosts,
      filter,
      rules,
      params,
      authorized,
      level,
    ]) => `/virtualhosts { ${hosts} } /info "1" /renders { /hostname "127.0.0.1" /port "\${PORT}" }
    /filter { { /type "allow" /url "*" } ${filter.replace(/\{/g, (_, at) => `/r${at} {`)} }
    /cache { /docroot "docroot" /statfileslevel "${level}" /allowAuthorized "${authorized}" /ignoreUrlParams { ${params} }
      /rules { { /type "allow" /glob "*" } ${rules} } /invalidate { { /type "allow" /glob "*.html" } } }`,
  );
const apache = fc.option(
  fc.subarray([
    'RewriteRule ^/a(.*) /b/a$1 [PT]',
    'RewriteRule \\.json$ /a.html [R]',
    'RewriteRule x - [F]',
    '<Location /b/c>\nRequire all denied\n</Location>',
  ]),
  { freq: 2 },
);
const question = fc.record({
  url: fc
    .tuple(
      pick('/a', '/b/c', '//b/../a', '/%61', '/a;x', '/..', '/.stat'),
      pick('', '.html', '.html', '.html', '.css', '.x.json', '.html/d.css'),
      pick('', '', '', '?q=1', '?p'),
    )
    .map((parts) => parts.join('')),
  method: pick('GET', 'GET', 'GET', 'POST'),
  headers: fc
    .tuple(
      pick('one', 'two', 'three'),
      pick(
        [],
        [],
        [],
        [],
        [['Authorization', 'x']],
        [
          ['CQ-Action', 'Activate'],
          ['CQ-Handle', '/b/c'],
        ],
      ),
    )
    .map(([host, more]) => [['Host', host], ...more]),
});

test('explain agrees with what the running server does', async () => {
  const render = await startRender();
  const destinations = new Set();
  const agree = async (farms: string[], rules: string[] | null, questions) => {
    const files = { 'httpd.conf': httpdText(`RewriteEngine On\n${rules?.join('\n')}`) };
    const any = () => `/farms { ${farms.map((text, index) => `/f${index} { ${text} }`).join(' ')} }`;
    const it = await scene({
      renders: [render],
      any,
      files,
      entry: rules ? 'httpd.conf' : 'dispatcher.any',
      settings: { logFormat: 'json' },
    });
    for (const asked of [...questions, ...questions]) {
      const told = await explainRequest(it.server.configuration, asked, it.clock);
      render.seen.length = 0;
      const { status, headers } = await it.send(asked.url, {
        method: asked.method,
        headers: Object.fromEntries(asked.headers),
      });
      const logged = JSON.parse(it.log.findLast((line) => line.includes('"outcome"')));
      destinations.add(told.destination);
      expect({
        status,
        farm: logged.farm ?? null,
        rule: logged.rule,
        rendered: render.urls(),
        isHit: logged.outcome === 'hit',
      }).toEqual({
        status: told.status ?? 200,
        farm: told.farm,
        rule: told.rule?.label,
        rendered: told.destination === 'render' ? [told.target] : [],
        isHit: told.destination === 'cache',
      });
      if (logged.reason) expect([told.reason, told.cacheable]).toEqual([logged.reason, logged.outcome !== 'none']);
      if (told.destination === 'redirect') expect(headers.location).toBe(told.target);
    }
    await it.server.stop();
  };
  await fc.assert(
    fc.asyncProperty(
      fc.array(farm, { minLength: 1, maxLength: 3 }),
      apache,
      fc.array(question, { minLength: 8, maxLength: 8 }),
      agree,
    ),
    { seed: 11, numRuns: 60 },
  );
  expect([...destinations].sort()).toEqual(['cache', 'flush', 'redirect', 'refused', 'render']);
});

test('explain lists the steps in order, and changes nothing', async () => {
  const filter = '/filter {\n/none { /type "deny" /url "*" }\n/pages { /type "allow" /extension "html" } }';
  const cwd = folderWith({
    'httpd.conf': httpdText(
      '<VirtualHost *:80>\nServerName www\nRewriteEngine On\nRewriteRule ^/(.*) /content/$1 [PT]\n</VirtualHost>',
    ),
    'dispatcher.any': anyText({ farm: filter }),
  });
  expect(
    (await run(['explain', 'httpd.conf', '/en.print.html'], { cwd })).stdout,
  ).toBe(`Request       GET /en.print.html
Virtual host  www  (httpd.conf:6)
Rewrite       /en.print.html → /content/en.print.html  (httpd.conf:9)
Farm          site: its /virtualhosts entry "*" matches
URL           path /content/en; selectors print; extension html
Filter        deny /none matches  (dispatcher.any:9)
              allow /pages wins  (dispatcher.any:10)
Cache rule    allow /all  (dispatcher.any:5)
File          docroot/content/en.print.html
Statfile      docroot/.stat
On disk       absent
Headers       Content-Type: text/html
Result        A render answers it (it is not in the cache yet). The answer is then cached, unless its status is not 200 or its headers forbid that.
`);
  const json = JSON.parse(
    (await run(['explain', 'dispatcher.any', '/a.html', '-X', 'post', '-H', 'Host: a', '--json'], { cwd })).stdout,
  );
  expect(json).toMatchObject({
    farm: 'site',
    allowed: true,
    rule: { label: '/pages', file: `${cwd}/dispatcher.any`, line: 10 },
    cacheable: false,
    reason: 'method',
  });
  expect(filesIn(cwd)).toHaveLength(2);
});

test('explain agrees with the server on a HEAD before and after the page is cached', async () => {
  const it = await scene();
  const both = async () => [
    (await explainRequest(it.server.configuration, { url: '/a.html', method: 'HEAD' }, it.clock)).reason,
    (await it.send('/a.html', { method: 'HEAD' })).info,
  ];
  expect(await both()).toEqual(['head-miss', 'not cacheable: HEAD of a file that is not cached']);
  await it.get('/a.html');
  expect(await both()).toEqual(['cached', 'cached']);
});

test.each([
  ['Bogus', '/content'],
  ['Activate', 'content'],
])('explain refuses a flush as the server does: %s %s', async (action, handle) => {
  const it = await scene();
  const headers = Object.entries({ 'CQ-Action': action, 'CQ-Handle': handle });
  const explained = await explainRequest(it.server.configuration, { url: '/dispatcher/invalidate.cache', headers });
  expect([explained.destination, explained.status, (await it.flush(handle, action)).status]).toEqual([
    'refused',
    400,
    400,
  ]);
});
