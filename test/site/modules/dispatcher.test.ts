import { expect, test } from 'vitest';
import { certificateFor } from '../../support/certificates.ts';
import { startRender } from '../../support/http.ts';
import { site } from '../../support/site.ts';

test.each([
  ['DispatcherUseProcessedURL Off', '/short/a%2Bb', '/short/a%2Bb'],
  ['', '/short/a%2Bb', '/long/a%2Bb'],
  ['', '/short/%2B/+/a%2Bb.a+b', '/long/%2B/+/a%2Bb.a+b'],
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
