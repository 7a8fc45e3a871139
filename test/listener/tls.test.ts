import { createPrivateKey } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, rmSync } from 'node:fs';
import net from 'node:net';
import tls from 'node:tls';
import { expect, test } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { parseClientHello } from '../../src/listener/transport/client-hello.ts';
import { certificateFiles, certificateFor } from '../support/certificates.ts';
import { writeFiles } from '../support/files.ts';
import { before, failWith } from '../support/fs-faults.ts';
import { CLOSE, connect, exchange, requestText, statusesIn, until } from '../support/http.ts';
import { ADMIN, scene } from '../support/scene.ts';
import { httpdText, loadHttpd, site } from '../support/site.ts';

const tlsListen = [{ host: '127.0.0.1', port: 0 }];
const host = (name: string, more = '') =>
  `<VirtualHost *:443>\nServerName ${name}.test\nSSLEngine on\nSSLCertificateFile ${name}.crt\nSSLCertificateKeyFile ${name}.key\n${more}\n</VirtualHost>\n`;

async function pairFiles(name: string, subject = name) {
  const { cert, key } = await certificateFor(subject);
  return { [`${name}.crt`]: cert, [`${name}.key`]: key };
}

const dial = (it, options = {}) =>
  tls.connect({ host: '127.0.0.1', port: it.server.listening[1].port, rejectUnauthorized: false, ...options });

async function handshake(it, options = {}) {
  const socket = dial(it, options);
  try {
    await once(socket, 'secureConnect');
    return {
      name: socket.getPeerCertificate().subject?.CN,
      version: socket.getProtocol(),
      cipher: socket.getCipher().name,
    };
  } catch {
    return undefined;
  } finally {
    socket.destroy();
  }
}

const shown = (it, ...names: string[]) =>
  Promise.all(names.map(async (servername) => (await handshake(it, { servername }))?.name));

async function withFlags(settings = {}) {
  const { cert, key } = await certificateFor('first');
  const files = certificateFiles({ tlsCert: cert, tlsKey: key });
  return Object.assign(await scene({ settings: { tlsListen, certificateFiles: files, ...settings } }), { files });
}

test("a reload renews each host's certificate and the default, and a bad pair leaves its old one in place", async () => {
  const it = await site(host('a') + host('b'), {
    settings: { tlsListen },
    files: { ...(await pairFiles('a')), ...(await pairFiles('b')) },
  });
  expect(await shown(it, '', 'a.test', 'B.test', 'other.test')).toEqual(['a', 'a', 'b', 'a']);
  const next = await pairFiles('b', 'b2');
  writeFiles(it.folder, { ...(await pairFiles('a', 'a2')), 'b.crt': next['b.crt'] });
  await it.server.reload();
  expect(await shown(it, '', 'a.test', 'b.test')).toEqual(['a2', 'a2', 'b']);
  expect(it.log.join('\n')).toMatch(/\[E\].*not renewed.*b\.test/);
  rmSync(`${it.folder}/a.key`);
  writeFiles(it.folder, next);
  await it.server.reload();
  expect(await shown(it, '', 'a.test', 'b.test')).toEqual(['a2', 'a2', 'b2']);
});

test('--watch renews --tls-cert', async () => {
  const it = await withFlags({ watch: true });
  const { cert, key } = await certificateFor('second');
  writeFiles('/', { [it.files.tlsCert]: cert, [it.files.tlsKey]: key });
  it.clock.run(5500);
  await until(() => it.log.join().includes('has been reloaded'));
  expect(await shown(it, '')).toEqual(['second']);
});

test('a reload renews --tls-cert, even while the configuration has errors', async () => {
  const it = await withFlags();
  const { cert, key } = await certificateFor('second');
  writeFiles('/', { [it.files.tlsCert]: cert });
  await it.server.reload();
  expect(await shown(it, '')).toEqual(['first']);
  writeFiles('/', { [it.files.tlsKey]: key, [it.entry]: '/farms {' });
  expect([await it.server.reload(), await shown(it, '', 'any.test')]).toEqual([false, ['second', 'second']]);
});

test('while the docroot cannot be written, a reload renews --tls-cert, and --watch tries again', async () => {
  const it = await withFlags({ watch: true });
  let isRefused = true;
  before('openSync', (path) => isRefused && `${path}`.startsWith(it.docroot) && failWith('EROFS'));
  const { cert, key } = await certificateFor('second');
  writeFiles('/', { [it.files.tlsCert]: cert, [it.files.tlsKey]: key });
  it.clock.run(5500);
  await until(() => it.log.join().includes('not reloaded'));
  expect(await shown(it, '')).toEqual(['second']);
  isRefused = false;
  it.clock.advance(60_000);
  await until(() => it.log.join().includes('has been reloaded'));
});

test.each([
  ['TLSv1', ['TLSv1.1', 'TLSv1.2', 'TLSv1.3']],
  ['TLSv1.2', [undefined, 'TLSv1.2', 'TLSv1.3']],
  ['TLSv1.3', [undefined, undefined, 'TLSv1.3']],
])('--tls-min-version %s', async (tlsMinVersion, expected) => {
  const it = await withFlags({ tlsMinVersion });
  const versions = ['TLSv1.1', 'TLSv1.2', 'TLSv1.3'].map(
    async (maxVersion) =>
      (await handshake(it, { minVersion: 'TLSv1', maxVersion, ciphers: 'DEFAULT:@SECLEVEL=0' }))?.version,
  );
  expect(await Promise.all(versions)).toEqual(expected);
});

test('SSLProtocol and SSLCipherSuite hold for each virtual host by itself', async () => {
  const a = host('a', 'SSLProtocol -all +TLSv1.3\nSSLCipherSuite TLSv1.3 TLS_CHACHA20_POLY1305_SHA256');
  const files = { ...(await pairFiles('a')), ...(await pairFiles('b')) };
  const it = await site(
    `SSLProtocol all -SSLv3 -TLSv1.3\nSSLCipherSuite ECDHE-ECDSA-AES256-GCM-SHA384\n${a}${host('b')}`,
    { settings: { tlsListen }, files },
  );
  expect(await handshake(it, { servername: 'a.test' })).toEqual({
    name: 'a',
    version: 'TLSv1.3',
    cipher: 'TLS_CHACHA20_POLY1305_SHA256',
  });
  expect(await handshake(it, { servername: 'b.test' })).toEqual({
    name: 'b',
    version: 'TLSv1.2',
    cipher: 'ECDHE-ECDSA-AES256-GCM-SHA384',
  });
  expect(await handshake(it, { servername: 'a.test', maxVersion: 'TLSv1.2' })).toBeUndefined();
  expect(await handshake(it, { servername: 'b.test', ciphers: 'ECDHE-ECDSA-AES128-GCM-SHA256' })).toBeUndefined();
});

test.each([
  ['SSLCipherSuite HIGH:@SECLEVEL=0', { maxVersion: 'TLSv1.2', ciphers: 'aNULL:@SECLEVEL=0' }],
  ['SSLCipherSuite ALL:eNULL:@SECLEVEL=0', { maxVersion: 'TLSv1.2', ciphers: 'eNULL:@SECLEVEL=0' }],
  ['SSLCipherSuite HIGH:@SECLEVEL=2', { minVersion: 'TLSv1', maxVersion: 'TLSv1', ciphers: 'DEFAULT:@SECLEVEL=0' }],
  [
    'SSLCipherSuite TLS_AES_128_GCM_SHA256:HIGH\nSSLCipherSuite TLSv1.3 TLS_AES_256_GCM_SHA384',
    { ciphers: 'TLS_AES_128_GCM_SHA256' },
  ],
  ['SSLCipherSuite TLS_AES_128_GCM_SHA256:', { maxVersion: 'TLSv1.2' }],
])('%j refuses a handshake with %j', async (policy, options) => {
  const it = await site(host('a', policy), {
    settings: { tlsListen, tlsMinVersion: 'TLSv1' },
    files: await pairFiles('a'),
  });
  expect([await handshake(it, options), (await handshake(it))?.name]).toEqual([undefined, 'a']);
});

test('an encrypted key is named as that', async () => {
  const files = await pairFiles('a');
  const encoding = { type: 'pkcs8', format: 'pem', cipher: 'aes-256-cbc', passphrase: 'word' };
  const { diagnostics } = loadHttpd(host('a'), {
    ...files,
    'a.key': createPrivateKey(files['a.key']).export(encoding),
  });
  expect(diagnostics).toMatchObject([{ message: expect.stringContaining('the key is encrypted') }]);
  const encrypted = createPrivateKey(files['a.key']).export(encoding);
  const both = `${encrypted.replace(/^/gm, '#')}\n${files['a.key']}${encrypted}`;
  expect(loadHttpd(host('a'), { ...files, 'a.key': both }).diagnostics).toEqual([]);
});

async function statusOverTls(it, name: string, options = {}) {
  const socket = dial(it, options);
  socket.end(`GET /a HTTP/1.1\r\nHost: ${name}\r\n${CLOSE}\r\n`);
  return statusesIn((await socket.toArray()).join(''))[0];
}

test.each([
  ['SSLProtocol -all +TLSv1.3', { servername: 'a.test', maxVersion: 'TLSv1.2' }, 421],
  ['SSLProtocol -all +TLSv1.3', { maxVersion: 'TLSv1.2' }, 421],
  ['SSLProtocol -all +TLSv1.3', { servername: 'a.test' }, 200],
  ['SSLCipherSuite ECDHE-ECDSA-AES256-GCM-SHA384', { servername: 'a.test', maxVersion: 'TLSv1.2' }, 421],
  ['SSLCipherSuite ECDHE-ECDSA-AES256-GCM-SHA384', { servername: 'b.test', maxVersion: 'TLSv1.2' }, 200],
  ['SSLCipherSuite TLSv1.3 TLS_CHACHA20_POLY1305_SHA256', { servername: 'a.test' }, 421],
  ['SSLStrictSNIVHostCheck On', {}, 403],
  ['SSLStrictSNIVHostCheck On', { servername: 'b.test' }, 200],
  ['', {}, 200],
])('a host with %j, after a handshake with %j, answers %i', async (policy, handshake, status) => {
  const files = { ...(await pairFiles('a')), ...(await pairFiles('b')) };
  const it = await site(host('a') + host('b', policy), { settings: { tlsListen }, files });
  expect(await statusOverTls(it, 'b.test', handshake)).toBe(status);
});

test('with one host, SSLStrictSNIVHostCheck asks for no name', async () => {
  const it = await site(host('a', 'SSLStrictSNIVHostCheck On'), {
    settings: { tlsListen },
    files: await pairFiles('a'),
  });
  expect(await statusOverTls(it, 'a.test')).toBe(200);
});

test('hosts that share a ServerName keep their own certificates and versions', async () => {
  const hosts = host('a') + host('b', 'SSLProtocol TLSv1.3');
  const it = await site(hosts.replaceAll('ServerName', 'ServerName publish\nServerAlias'), {
    settings: { tlsListen },
    files: { ...(await pairFiles('a')), ...(await pairFiles('b')) },
  });
  expect(await shown(it, 'a.test', 'b.test')).toEqual(['a', 'b']);
  const old = (servername) => handshake(it, { servername, maxVersion: 'TLSv1.2' });
  expect([(await old('a.test'))?.version, await old('b.test')]).toEqual(['TLSv1.2', undefined]);
});

test('after a reload, a host with a broken key keeps its own old certificate', async () => {
  const hosts = (...names: string[]) =>
    names.map((name) => host(name).replace('ServerName', 'ServerName publish\nServerAlias')).join('');
  const files = { ...(await pairFiles('a')), ...(await pairFiles('b')), ...(await pairFiles('c')) };
  const it = await site(hosts('a', 'b', 'c'), { settings: { tlsListen }, files });
  writeFiles(it.folder, { 'httpd.conf': httpdText(hosts('b', 'c')), 'c.key': '' });
  await it.server.reload();
  expect(await shown(it, 'b.test', 'c.test')).toEqual(['b', 'c']);
  writeFiles(it.folder, { 'httpd.conf': httpdText(hosts('c')) });
  await it.server.reload();
  writeFiles(it.folder, { 'httpd.conf': httpdText(hosts('c').replace('c.test', 'c.test d.test')) });
  expect([await it.server.reload(), await shown(it, 'd.test')]).toEqual([true, ['c']]);
});

test.each([
  ['another host is added', { a: 'a.test' }, { a: 'a.test', b: 'b.test' }, 'c'],
  ['it takes the place of another', { a: 'a.test' }, { b: 'b.test' }, 'c'],
  ['it gains an alias', { a: 'a.test', b: 'b.test' }, { a: 'a.test', b: 'b2.test b.test' }, 'b'],
  ['both gain an alias', { a: 'a.test', b: 'b.test' }, { a: 'a.test a2.test', b: 'b.test b2.test' }, 'b'],
])("a host with a broken key gets no namesake's certificate when %s", async (_, before, after, expected) => {
  const hosts = (aliases) =>
    Object.keys(aliases)
      .map((name) => host(name).replace(/ServerName .*/, `ServerName publish\nServerAlias ${aliases[name]}`))
      .join('');
  const files = { ...(await pairFiles('a')), ...(await pairFiles('b')) };
  const { cert, key } = await certificateFor('c');
  const settings = { tlsListen, certificateFiles: certificateFiles({ tlsCert: cert, tlsKey: key }) };
  const it = await site(hosts(before), { settings, files });
  writeFiles(it.folder, { 'httpd.conf': httpdText(hosts(after)), 'b.key': '' });
  expect([await it.server.reload(), await shown(it, 'b.test')]).toEqual([true, [expected]]);
});

test("rules and logs can read mod_ssl's variables, and Require ssl", async () => {
  const rules = `RewriteEngine On\nRewriteRule ^ - [E=VERSION:%{SSL:SSL_PROTOCOL}]
    RequestHeader set X-Rewrite %{VERSION}e
    RequestHeader set X-Format "%{HTTPS}s %{SSL_TLS_SNI}s %{SSL_CLIENT_S_DN}s"
    RequestHeader set X-Expression "expr=%{SSL_CIPHER} %{SSL:SSL_CLIENT_VERIFY}"
    CustomLog \${FOLDER}/tls.log "%{SSL_PROTOCOL}x"
    <Location />\nRequire ssl\n</Location>`;
  const it = await site(`${host('a', rules)}<VirtualHost *:80>\n${rules}\n</VirtualHost>`, {
    settings: { tlsListen },
    files: await pairFiles('a'),
  });
  const cipher = 'ECDHE-ECDSA-AES128-GCM-SHA256';
  await statusOverTls(it, 'a.test', { servername: 'a.test', maxVersion: 'TLSv1.2', ciphers: cipher });
  expect((await it.get('/a')).status).toBe(403);
  expect(it.render.seen.map(({ headers }) => headers)).toMatchObject([
    { 'x-rewrite': 'TLSv1.2', 'x-format': 'on a.test (null)', 'x-expression': `${cipher} NONE` },
  ]);
  await it.server.stop();
  expect(readFileSync(`${it.folder}/tls.log`, 'utf8')).toBe('TLSv1.2\n-\n');
});

test('a host on one address needs no --tls-cert, and a second certificate is reported', async () => {
  const bound = host('a', 'SSLCertificateFile a.crt').replace('*:443', '127.0.0.1:443');
  const files = await pairFiles('a');
  expect(await shown(await site(bound, { settings: { tlsListen }, files }), '')).toEqual(['a']);
  expect(loadHttpd(bound, files).diagnostics).toMatchObject([{ severity: 'warning', line: 6 }]);
});

test.each([
  ['SSLProtocol TLSv9', 'directive-invalid'],
  ['SSLCipherSuite NONSENSE', 'directive-invalid'],
  ['SSLProtocol TLSv1', 'tls-versions-old'],
  ['<Location /a>\nSSLCipherSuite HIGH\n</Location>', 'access-unsupported'],
])('%j is reported as %s', (text, code) => {
  expect(loadHttpd(text).diagnostics.map((each) => each.code)).toEqual([code]);
});

test('over TLS a half-close, an upload, a resumed session and a WebSocket all work', async () => {
  const it = await withFlags();
  const body = 'x'.repeat(1_000_000);
  const socket = dial(it);
  const session = once(socket, 'session');
  socket.end(`${requestText('/up', `Content-Length: ${body.length}\r\n`, 'POST')}${body}${requestText('/a')}`);
  expect([statusesIn((await socket.toArray()).join('')), it.render.seen[0].body === body]).toEqual([[200, 200], true]);
  const again = dial(it, { session: (await session)[0] });
  await once(again, 'secureConnect');
  expect(again.isSessionReused()).toBe(true);
  again.destroy();

  new WebSocketServer({ server: it.render.server }).on('connection', (peer) =>
    peer.on('message', (text) => peer.send(text)),
  );
  const chat = new WebSocket(`wss://127.0.0.1:${it.server.listening[1].port}/chat`, { rejectUnauthorized: false });
  await once(chat, 'open');
  chat.send(body);
  expect((await once(chat, 'message'))[0]).toHaveLength(body.length);
});

test('plain HTTP on the TLS port, and a handshake that stalls, are cut off and counted', async () => {
  const it = await withFlags(ADMIN);
  const { port } = it.server.listening[1];
  expect(await exchange(port, requestText('/', CLOSE))).toBe('');
  const stalled = await connect(port);
  await stalled.send('\x16\x03\x01\x02\x00');
  await it.settle();
  it.clock.run(31_000);
  await stalled.closed;
  expect([
    await it.metric('connections_dropped_total{reason="tls"}'),
    await it.metric('connections_dropped_total{reason="timeout"}'),
  ]).toEqual([1, 1]);
});

test('the host name is found in a ClientHello however it is split into records', async () => {
  const server = net.createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  tls.connect({ host: '127.0.0.1', port: server.address().port, servername: 'www.example.test' }).on('error', () => {});
  const [socket] = await once(server, 'connection');
  const hello = (await once(socket, 'data'))[0].toString('latin1');
  socket.destroy();
  server.close();
  const records = hello
    .slice(5)
    .match(/.{1,3}/gs)
    .map((part) => `\x16\x03\x01\0${String.fromCharCode(part.length)}${part}`);
  for (const text of [hello, records.join('')]) {
    expect([parseClientHello(text), parseClientHello(text.slice(0, -1))]).toEqual([
      { serverName: 'www.example.test' },
      'incomplete',
    ]);
  }
});
