import fc from 'fast-check';
import { expect, test } from 'vitest';
import { explain as explainByApi, loadConfiguration, startServer } from '../../../src/index.ts';
import { audit } from '../../../src/inspect/audit.ts';
import { explainRequest } from '../../../src/inspect/explain/explain.ts';
import { run } from '../../support/cli.ts';
import { filesIn, folderWith } from '../../support/files.ts';
import { ask, startRender } from '../../support/http.ts';
import { anyText, loadText, scene } from '../../support/scene.ts';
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

test('explain agrees with what the running server does', { timeout: 120_000 }, async () => {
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

test('explain tells the story in order, and changes nothing', async () => {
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

test('audit passes the starter configuration', async () => {
  expect(await run(['audit', 'conf/dispatcher.any', '--render', '127.0.0.1:1'])).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/^Of \d{3} requests to localhost, none gets through.\n$/),
  });
});

test('audit finds other spellings, and names the rule that lets them through', async () => {
  const { configuration, folder } = loadText(anyText({ farm: '/filter { /styles { /type "allow" /url "*.css" } }' }));
  const { findings, pageIsServed } = await audit(configuration, {});
  expect(findings).toContainEqual(
    expect.objectContaining({
      url: '/system/console/a.css',
      probe: '/system/console',
      rule: expect.objectContaining({ label: '/styles' }),
    }),
  );
  expect(findings.filter(({ url, probe }) => url === probe)).toMatchObject([{ via: 'flush' }]);
  expect(pageIsServed).toBe(false);
  expect(await run(['audit', `${folder}/dispatcher.any`])).toMatchObject({
    status: 1,
    stdout: expect.stringContaining('proves little'),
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
  expect(await run(command)).toMatchObject({ status: 0, stdout: '/café/a: flushed, 2 files deleted\n' });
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

test('the API loads, explains, serves and stops', async () => {
  const render = await startRender();
  const folder = folderWith({ 'dispatcher.any': anyText(), 'broken.any': '/farms {' });
  expect(() => loadConfiguration(`${folder}/broken.any`)).toThrow(/broken.any:1:8: this "\{" is never closed/);
  const configuration = loadConfiguration(`${folder}/dispatcher.any`, {
    renders: [{ host: '127.0.0.1', port: render.port }],
  });
  const server = await startServer(configuration, {
    listen: { host: '127.0.0.1', port: 0 },
    logLevel: 'error',
    workers: undefined,
  });
  await ask(Number(new URL(server.url).port), '/a.html');
  await server.stop();
  expect(await explainByApi(configuration, '/a.html')).toMatchObject({
    destination: 'cache',
    cache: { state: 'fresh' },
  });
});

test('--help has examples, --version a version, completion a script; none has colour in a pipe', async () => {
  const outputs = await Promise.all(
    [['explain', '--help'], ['--version'], ['completion'], ['--get-yargs-completions', 'dispatchd', 'au']].map(
      async (args) => (await run(args)).stdout,
    ),
  );
  expect(outputs).toEqual([
    expect.stringContaining('Examples:'),
    expect.stringMatching(/^\d+\.\d+\.\d+\n$/),
    expect.stringContaining('complete '),
    expect.stringContaining('audit'),
  ]);
  expect(outputs.join()).not.toContain('\x1b');
});
