import { readFileSync, symlinkSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { certificateFor } from '../support/certificates.ts';
import { filesIn, folderWith, writeFiles } from '../support/files.ts';
import { ask, exchange, startRender, until } from '../support/http.ts';
import { anyText, scene } from '../support/scene.ts';
import { site } from '../support/site.ts';

const html = (pages) => (request, response) =>
  response.writeHead(200, { 'Content-Type': 'text/html' }).end(pages[request.url] ?? `(${request.url})`);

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

test('headers are set for each request, on one cached file', async () => {
  const it = await site(
    'SetEnvIf Request_URI ^/api/ is_cors\nHeader always set Access-Control-Allow-Origin "expr=%{req_novary:Origin}" env=is_cors',
  );
  for (const [path, Origin, allowed] of [
    ['/api/a.json', 'a', 'a'],
    ['/api/a.json', 'b', 'b'],
    ['/a.json', 'a', undefined],
  ]) {
    expect((await it.get(path, { Origin })).headers['access-control-allow-origin']).toBe(allowed);
  }
  expect(it.render.seen).toHaveLength(2);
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

test('a path parameter or an escaped slash does not get past an access rule', async () => {
  const it = await site('AllowEncodedSlashes NoDecode\n<Location /private/area>\nRequire all denied\n</Location>');
  for (const path of ['/private;x/area/a', '/private/area;x/a', '/private%2Farea/a', '/x%2F..%2Fprivate/area'])
    expect([path, (await it.get(path)).status]).toEqual([path, 403]);
  expect((await it.get('/public;x/a%2Fb')).status).toBe(200);
});

test('a permitted %2F must be allowed both kept and resolved, and stays in the name of its file', async () => {
  const it = await site('AllowEncodedSlashes NoDecode', { farm: '/filter { { /type "allow" /url "/content/*" } }' });
  expect((await it.get('/content/..%2Fsystem/a.html')).status).toBe(404);
  await it.get('/content/a%2fb.html');
  expect([it.render.urls(), it.cached()]).toEqual([['/content/a%2fb.html'], ['/content/a%2Fb.html']]);
});

test.each([
  ['DispatcherUseProcessedURL Off', '/short/a%2Bb', '/short/a%2Bb'],
  ['', '/short/a%2Bb', '/long/a%2Bb'],
  ['DispatcherNoCanonURL On', '/short/a%2Bb', '/long/short/a%2Bb'],
  ['DispatcherDeclineRoot On', '/', '/index.html'],
])('with %j, %s reaches the render as %s', async (directive, path, seen) => {
  const it = await site(
    `${directive}\nRewriteEngine On\nRewriteRule ^/short/(.*) /long${directive.includes('Canon') ? '$0' : '/$1'} [PT]`,
  );
  await it.get(path);
  expect(it.render.urls()).toEqual([seen]);
});

test('DispatcherConfig may differ for each virtual host, and the last farm is the fallback', async () => {
  const other =
    '/farms { /author { /virtualhosts { "x" } } /publish { /virtualhosts { "y" } /renders { /hostname "127.0.0.1" /port "${PORT}" } } }';
  const hosts =
    '<VirtualHost *:80>\nServerName a\n</VirtualHost>\n<VirtualHost *:80>\nServerName b\nDispatcherConfig other.any\n</VirtualHost>';
  const it = await site(`DispatcherUseForwardedHost On\n${hosts}`, { files: { 'other.any': other } });
  for (const headers of [{ Host: 'a' }, { Host: 'b' }, { Host: 'a', 'X-Forwarded-Host': 'b' }])
    await it.get('/live', headers);
  expect(it.log.flatMap((line) => /none \[(\w+)/.exec(line)?.[1] ?? [])).toEqual(['site', 'publish', 'publish']);
});

test('an error page passes filter and cache, and keeps the status, also for denied and conditional requests', async () => {
  const it = await site(
    'DispatcherPassError 400-404,501\nErrorDocument 404 /errors/404.html\nErrorDocument 500 /errors/404.html\nErrorDocument 403 /secret.html',
    {
      farm: '/filter { { /type "allow" /url "*" } { /type "deny" /url "/secret*" } }',
      script: (request, response) =>
        /^\/\d+$/.test(request.url) && response.writeHead(Number(request.url.slice(1))).end('own'),
    },
  );
  const page = { status: 404, text: '/errors/404.html v1' };
  expect(await it.get('/404')).toMatchObject(page);
  expect(await it.get('/secret', { 'If-None-Match': '*', Range: 'bytes=0-1' })).toMatchObject(page);
  expect(await it.get('/500')).toMatchObject({ status: 500, text: 'own' });
  expect(await it.get('/403')).toMatchObject({ status: 403, text: expect.stringContaining('Forbidden') });
  expect(it.render.urls()).toEqual(['/404', '/errors/404.html', '/500', '/403']);
});

const INCLUDES = 'Options +Includes\nAddOutputFilter INCLUDES .html';

test('includes mix a cached page with live parts, through the filter', async () => {
  const it = await site(INCLUDES, {
    farm: '/filter { { /type "allow" /url "*" } { /type "deny" /url "/secret*" } }',
    script: html({
      '/a.html': 'a<!--#include virtual="/live" -->b<!--#include virtual="/secret" -->',
      '/a.txt': '<!--#include virtual="/live" -->',
    }),
  });
  for (const headers of [{}, {}, { 'If-Modified-Since': 'Fri, 01 Jan 2100 00:00:00 GMT' }]) {
    const { text, headers: got } = await it.get('/a.html', headers);
    expect([text, got.etag]).toEqual(['a(/live)b[an error occurred while processing this directive]', undefined]);
  }
  expect((await it.get('/a.txt')).text).toContain('<!--#');
  expect(it.render.urls()).toEqual(['/a.html', '/live', '/live', '/live', '/a.txt']);
});

test('includes that multiply are bounded', async () => {
  const it = await site(INCLUDES, { script: html({ '/a.html': `x${'<!--#include virtual="a.html" -->'.repeat(5)}` }) });
  expect((await it.get('/a.html')).text.match(/x(?!\w{2} )/g)).toHaveLength(1001);
});

test('DEFLATE compresses a cached page, whose tag still gets a 304', async () => {
  const it = await site('SetOutputFilter DEFLATE', { script: html({ '/a.html': 'text '.repeat(99) }) });
  await it.get('/a.html');
  const { bytes, headers } = await it.get('/a.html', { 'Accept-Encoding': 'gzip' });
  expect(gunzipSync(bytes)).toHaveLength(495);
  expect((await it.get('/a.html', { 'Accept-Encoding': 'gzip', 'If-None-Match': headers.etag })).status).toBe(304);
});

test('DispatcherRestrictUncacheableContent keeps Expires off what is not cached', async () => {
  const it = await site('DispatcherRestrictUncacheableContent On\nExpiresActive On\nExpiresDefault A300');
  expect([
    (await it.get('/a.html')).headers['cache-control'],
    (await it.get('/a.html?q')).headers['cache-control'],
  ]).toEqual(['max-age=300', undefined]);
});

test.each([
  'Require host example.test',
  '<RequireAll>\nRequire ldap-group staff\n</RequireAll>',
  'AuthType Digest',
  'Deny from example.test',
  'SSLVerifyClient require',
  'SecRuleEngine On',
  `Require expr "%{env:MATCH_NAME} != 'admin'"`,
  'Requier all denied',
])('%j cannot be honoured, so its scope is closed', async (rule) => {
  const it = await site(
    `<Location /area>\n${rule}\n</Location>\n<Location /area/inner>\nRequire all granted\nSatisfy any\n</Location>`,
  );
  expect([
    (await it.get('/area')).status,
    (await it.get('/area/inner')).status,
    (await it.get('/other')).status,
  ]).toEqual([403, 403, 200]);
});

test("RemoteIPHeader, which believes anyone, is not the flush's client", async () => {
  const it = await site('RemoteIPHeader X-Forwarded-For', {
    cache: '/allowedClients { { /type "allow" /glob "192.0.2.1" } }',
  });
  expect((await it.flush('/a', 'Activate', { 'X-Forwarded-For': '192.0.2.1' })).status).toBe(403);
  await it.get('/live', { 'X-Forwarded-For': '192.0.2.1' });
  expect(it.render.seen[0].headers['x-forwarded-for']).toBe('192.0.2.1');
});

test('no URL, header or backreference can split a header', async () => {
  const it = await site(`RewriteEngine On
    RewriteMap plain int:unescape
    RewriteRule ^/redirect /to/\${plain:%{QUERY_STRING}}? [R,NE,L]
    RewriteRule ^/cookie - [CO=a:\${plain:%{QUERY_STRING}}:host]
    RewriteRule ^/forward /to?\${plain:%{QUERY_STRING}} [PT]
    RewriteRule ^/proxy http://127.0.0.1:\${PORT}/\${plain:%{QUERY_STRING}}? [P,NE]
    <Location /header>\nHeader set X-Echo "expr=%{unescape:%{QUERY_STRING}}"\n</Location>
    <Location /request>\nRequestHeader set X-Echo "expr=%{unescape:%{QUERY_STRING}}"\n</Location>`);
  for (const path of ['/redirect', '/cookie', '/forward', '/proxy', '/header', '/request']) {
    const answer = await exchange(
      it.port,
      `GET ${path}?a%0d%0aX-Split HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n`,
    );
    expect(answer).toMatch(/^HTTP\/1.1 (400|403|500) /);
    expect(answer).not.toContain('X-Split');
  }
});

test("no visitor chooses a proxy's host", async () => {
  const bystander = await startRender();
  const it = await site(
    `RewriteEngine On
    RewriteMap backends txt:backends.txt
    RewriteRule ^/a(.*) http://127.0.0.1:\${PORT}$1 [P]
    RewriteRule ^/b/(.*) http://$1 [P]
    RewriteRule ^/c http://%{HTTP_HOST}/ [P]
    RewriteRule ^/d /own [P]
    RewriteRule ^/e/(.*) http://127.0.0.1:$1 [P]
    RewriteRule ^/map/(.*) http://\${backends:$1|$1}/ [P]
    ProxyPassMatch ^/f(.*) http://127.0.0.1:\${PORT}$1`,
    { files: { 'backends.txt': '' } },
  );
  const other = `127.0.0.1:${bystander.port}`;
  for (const path of [
    `/a@${other}/`,
    `/b/${other}/`,
    '/c',
    '/d',
    `/e/${bystander.port}/`,
    `/map/${other}`,
    `/f@${other}/`,
  ]) {
    expect([path, (await it.get(path, { Host: other })).status]).toEqual([path, 403]);
  }
  expect(bystander.seen).toEqual([]);
  writeFiles(it.folder, { 'backends.txt': `listed ${other}` });
  it.clock.advance(1000);
  expect([(await it.get('/a/x')).text, (await it.get('/map/listed')).text]).toEqual(['/x v1', '/ v1']);
});

test('no URL reaches a file outside the document root or an alias', async () => {
  const it = await site(
    `DocumentRoot www
    AllowEncodedSlashes On
    <Location />\nSetHandler none\n</Location>
    Alias /files \${FOLDER}/www/files/
    AliasMatch ^/match(.*) \${FOLDER}/www/$1
    ScriptAlias /cgi/ \${FOLDER}/www/files/
    RewriteEngine On
    RewriteRule ^/whole(.*) $1 [L]
    RewriteRule ^/query /%{QUERY_STRING} [L]`,
    { files: { 'secret.txt': 'secret', 'www/files/a.txt': 'public' } },
  );
  symlinkSync(`${it.folder}/secret.txt`, `${it.folder}/www/link.txt`);
  expect((await it.get('/files/a.txt')).text).toBe('public');
  for (const path of [
    '/link.txt',
    '/match../secret.txt',
    '/files/..%2F..%2Fsecret.txt',
    `/whole${it.folder}/secret.txt`,
    '/query?../secret.txt',
    '/files/',
    '/cgi/a.txt',
  ]) {
    expect([400, 403, 404], path).toContain((await it.get(path)).status);
  }
});

test('LimitRequest directives, also for a body of unknown length', async () => {
  const it = await site('LimitRequestBody 4\nLimitRequestLine 30\nLimitRequestFieldSize 40\nLimitRequestFields 6');
  const post = async (body: string) =>
    (await it.send('/a', { method: 'POST', body, headers: { 'Transfer-Encoding': 'chunked' } })).status;
  expect([await post('1234'), await post('12345')]).toEqual([200, 413]);
  expect([(await it.get(`/${'a'.repeat(16)}`)).status, (await it.get(`/${'a'.repeat(17)}`)).status]).toEqual([
    200, 414,
  ]);
  expect([
    (await it.get('/', { X: 'a'.repeat(38) })).status,
    (await it.get('/', { A: 1, B: 1, C: 1, D: 1, E: 1 })).status,
  ]).toEqual([400, 400]);
});

test("CustomLog writes Dispatcher's variables, and escapes a visitor's text", async () => {
  const format = String.raw`LogFormat "%m %{dispatcher:uri}e%q %>s %b %{dispatcher:cache}e [%{dispatcher:backend}e] \"%{User-Agent}i\"" mine`;
  const it = await site(
    `${format}\nCustomLog \${FOLDER}/access.log mine\nCustomLog "|/bin/rotate" "piped %U" "expr=%{REQUEST_STATUS} == 200"`,
    { settings: { logLevel: 'debug' } },
  );
  await it.get('/a.html', { 'User-Agent': 'x"\xe9' });
  await it.get('/a.html?q');
  await it.server.stop();
  expect(readFileSync(`${it.folder}/access.log`, 'utf8')).toMatch(
    /^GET \/a.html 200 10 miss \[site\/r0\] "x\\"(\\x\w\w)+"\nGET \/a.html\?q 200 12 none \[site\/r0\] "-"\n$/,
  );
  expect(it.log).toContain('piped /a.html');
});

test('each virtual host for TLS shows its own certificate', async () => {
  const [a, b] = await Promise.all(['a.test', 'b.test'].map(certificateFor));
  const host = (name: string) =>
    `<VirtualHost *:443>\nServerName ${name}.test\nSSLEngine on\nSSLCertificateFile ${name}.crt\nSSLCertificateKeyFile ${name}.key\nHeader set X-Host ${name}\n</VirtualHost>`;
  const files = { 'a.crt': a.cert, 'a.key': a.key, 'b.crt': b.cert, 'b.key': b.key };
  const it = await site(`${host('a')}\n${host('b')}`, {
    files,
    settings: { tlsListen: [{ host: '127.0.0.1', port: 0 }] },
  });
  for (const [name, { cert }] of Object.entries({ a, b })) {
    expect(
      (await ask(it.server.listening[1].port, '/live', { tls: { ca: cert }, headers: { Host: `${name}.test` } }))
        .headers['x-host'],
    ).toBe(name);
  }
  expect((await it.get('/live', { Host: 'a.test' })).headers['x-host']).toBeUndefined();
});

test("the Dispatcher module's TLS and keep-alive directives reach the render connections", async () => {
  const [theirs, ours] = await Promise.all(['other.test', 'dispatchd.test'].map(certificateFor));
  const render = await startRender(undefined, { tls: { ...theirs, ca: ours.cert, requestCert: true } });
  const directives =
    'DispatcherCACertificateFile ca.pem\nDispatcherCertificateFile own.pem\nDispatcherCheckPeerCN Off\nDispatcherKeepAliveTimeout 0';
  const it = await site(directives, {
    renders: [render],
    render: '/secure "1"',
    files: { 'ca.pem': theirs.cert, 'own.pem': `${ours.cert}\n${ours.key}` },
  });
  await it.infos('/live', '/live');
  expect(new Set(render.seen.map(({ socket }) => socket)).size).toBe(2);
});

const CLOUD = {
  'conf.d/site.conf': `Include conf.d/variables/default.vars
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

test("what the rules made of one visitor's request is never used for another who differs in anything that they read", async () => {
  const it = await site(
    `RewriteEngine On
    RewriteCond %{HTTP:X-A} !^ok
    RewriteCond %{HTTP:X-A} (.+)
    RewriteRule ^/a.html /a-%1.html [PT]
    SetEnvIf X-B ^(b+)$ B=$1
    SetEnvIf ^X-C . C
    SetEnvIfExpr "%{TIME_SEC} =~ /(.*)/" SECOND=$1
    <If "req('X-D') == 'no' || -R '192.0.2.4'">\nRequire all denied\n</If>
    <Location />\n<RequireAll>\nRequire not ip 192.0.2.3\nRequire not env C\nRequire method GET\n</RequireAll>\nDeny from 192.0.2.2\n</Location>
    RequestHeader edit X-E e f
    Header set X-Out "expr=%{reqenv:B} %{req:X-E} %{reqenv:SECOND} %{REQUEST_SCHEME} %{HTTP_HOST}"`,
    { settings: { trustedProxies: ['127.0.0.1'] } },
  );
  const differences = [
    { 'X-A': 'ok' },
    { 'X-A': '1' },
    { 'X-A': '2' },
    { 'X-B': 'b' },
    { 'X-B': 'bb' },
    { 'X-B': 'x' },
    { 'X-C1': 'c' },
    { 'X-D': 'no' },
    { 'X-E': 'e1' },
    { 'X-E': 'e2' },
    { Host: 'other' },
    { 'X-Forwarded-Proto': 'https' },
    ...[1, 2, 3, 4].map((last) => ({ 'X-Forwarded-For': `192.0.2.${last}` })),
  ];
  const view = async (headers) => {
    const { status, text, headers: got } = await it.get('/a.html', headers);
    return [headers, status, text, got['x-out'], got.vary];
  };
  for (const headers of differences) await view(headers);
  // A minute on, the same second comes round with nothing remembered: that is the answer to compare with.
  const afresh = [];
  for (const headers of differences) {
    it.clock.advance(60_000);
    afresh.push(await view(headers));
  }
  expect(new Set(afresh.map((answer) => JSON.stringify(answer.slice(1)))).size).toBeGreaterThan(9);
  for (const [index, headers] of differences.entries()) {
    for (const earlier of [{}, differences.at(index - 1)]) {
      it.clock.advance(60_000);
      await view(earlier);
      expect(await view(headers)).toEqual(afresh[index]);
    }
  }
  expect((await it.send('/a.html', { method: 'DELETE' })).status).toBe(403);
  it.clock.advance(1000);
  expect(await view(differences[0])).not.toEqual(afresh[0]);
});

test('a visitor cannot take away a header that a rule sets', async () => {
  const it = await site('RequestHeader set X-Tier public');
  await it.get('/a.html', { Connection: 'X-Tier' });
  expect(it.render.seen[0].headers['x-tier']).toBe('public');
});

test('a pattern that backtracks is cut off', async () => {
  const it = await site('<LocationMatch "^/(?!etc)(.*)/(.*)/(.*)/(.*)\\.html$">\nRequire all denied\n</LocationMatch>');
  const statuses = [];
  for (const path of ['/a/b/c/d.html', `/${'long'.repeat(20)}/b/c/d.html`, `/x.html${'/a'.repeat(3000)}`])
    statuses.push((await it.get(path)).status);
  expect(statuses).toEqual([403, 403, 500]);
});

test('a static file below a .htaccess is refused; SSLRequireSSL and env=HTTPS go by the scheme', async () => {
  const text =
    'DocumentRoot www\n<Directory />\nSetHandler none\nAllowOverride All\nSSLRequireSSL\n</Directory>\nHeader set X-Secure yes env=HTTPS';
  const it = await site(text, {
    files: { 'www/a.txt': 'a', 'www/in/.htaccess': '', 'www/in/deep/a.txt': 'a' },
    settings: { trustedProxies: ['127.0.0.1'] },
  });
  const secure = { 'X-Forwarded-Proto': 'https' };
  expect(await it.get('/a.txt', secure)).toMatchObject({ status: 200, headers: { 'x-secure': 'yes' } });
  expect([(await it.get('/a.txt')).status, (await it.get('/in/deep/a.txt', secure)).status]).toEqual([403, 403]);
});
