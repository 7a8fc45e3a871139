import { once } from 'node:events';
import { rmSync } from 'node:fs';
import tls from 'node:tls';
import { expect, test } from 'vitest';
import { CertificateLoader } from '../../src/server/certificates.ts';
import { certificateFiles, certificateFor } from '../support/certificates.ts';
import { folderWith, writeFiles } from '../support/files.ts';
import { startRender, until } from '../support/http.ts';
import { loadHttpd, site } from '../support/site.ts';

const BROKEN = { 'httpd.conf': '<VirtualHost' };
const HOST = 'ServerName a.test\nSSLEngine on\nSSLCertificateFile a.crt\nSSLCertificateKeyFile a.key\n';
const filesOf = ({ cert, key }) => ({ 'a.crt': cert, 'a.key': key });
const base64Of = ({ cert }) => cert.replace(/-----.*-----|\s/g, '');

const secureSite = (pair, { text = HOST, files = {}, watch = false } = {}) =>
  site(text, {
    settings: { tlsListen: [{ host: '127.0.0.1', port: 0 }], watch },
    files: { ...filesOf(pair), ...files },
  });

async function shown(it) {
  const socket = tls.connect({ host: '127.0.0.1', port: it.server.listening[1].port, rejectUnauthorized: false });
  await once(socket, 'secureConnect');
  const { raw } = socket.getPeerCertificate();
  socket.destroy();
  return raw.toString('base64');
}

test("a reload that fails renews a host's certificate, unless it is incomplete or for other names", async () => {
  const [first, second, other] = await Promise.all(['a.test', 'a.test', 'b.test'].map(certificateFor));
  const it = await secureSite(first);
  const shownWith = async (files) => {
    writeFiles(it.folder, { ...BROKEN, ...files });
    expect(await it.server.reload()).toBe(false);
    return shown(it);
  };
  expect([await shownWith({}), it.log.join().includes('renewed')]).toEqual([base64Of(first), false]);
  expect(await shownWith(filesOf(other))).toBe(base64Of(first));
  expect(it.log.join('\n')).toMatch(/\[E\].*not renewed.*a\.crt\): the new one lacks the name "DNS:a\.test"/);
  rmSync(`${it.folder}/a.key`);
  expect(await shownWith({ 'a.crt': second.cert })).toBe(base64Of(first));
  expect(it.log.join('\n')).toMatch(/\[E\].*not renewed.*a\.key\): a file is missing or empty/);
  expect(await shownWith(filesOf(second))).toBe(base64Of(second));
});

test("--watch follows the running configuration's certificates, though the broken one does not name them", async () => {
  const [first, second] = await Promise.all(['a.test', 'a.test'].map(certificateFor));
  const it = await secureSite(first, { watch: true });
  writeFiles(it.folder, BROKEN);
  await it.server.reload();
  writeFiles(it.folder, filesOf(second));
  it.clock.run(5500);
  await until(() => it.log.join().includes('have been renewed'));
  expect(await shown(it)).toBe(base64Of(second));
});

test.each([
  ['works', {}],
  ['fails', BROKEN],
])(
  'a reload that %s does not trade a chain for an empty file, but renews a pair that never had one',
  async (_, more) => {
    const [first, second, chain] = await Promise.all(['a.test', 'a.test', 'issuer'].map(certificateFor));
    const text = `${HOST}SSLCertificateChainFile chain.crt`;
    for (const [files, expected] of [
      [{ 'chain.crt': chain.cert }, first],
      [{}, second],
    ]) {
      const it = await secureSite(first, { text, files });
      writeFiles(it.folder, { ...filesOf(second), 'chain.crt': '', ...more });
      await it.server.reload();
      expect(await shown(it)).toBe(base64Of(expected));
      expect(it.log.join().includes('chain.crt): the chain is missing or empty')).toBe(expected === first);
    }
  },
);

test('a reload that fails renews the certificate for renders, but takes no other name and trusts nobody else', async () => {
  const [theirs, first, second, other] = await Promise.all(['render', 'ours', 'ours', 'other'].map(certificateFor));
  const ca = [first, second, other].map(({ cert }) => cert);
  const render = await startRender(undefined, { tls: { ...theirs, ca, requestCert: true, rejectUnauthorized: false } });
  const own = ({ cert, key }) => ({ 'own.pem': `${cert}\n${key}` });
  const it = await site(
    'DispatcherCACertificateFile ca.pem\nDispatcherCertificateFile own.pem\nDispatcherCheckPeerCN Off',
    { renders: [render], render: '/secure "1"', files: { 'ca.pem': theirs.cert, ...own(first) } },
  );
  for (const pair of [second, other]) {
    writeFiles(it.folder, { ...BROKEN, 'ca.pem': other.cert, ...own(pair) });
    await it.server.reload();
    expect((await it.get('/live')).status).toBe(200);
    expect(render.seen.at(-1).socket.getPeerCertificate().raw.toString('base64')).toBe(base64Of(second));
  }
});

test.each([
  ['has expired', ['a.test'], ['a.test', { notAfterDate: new Date(Date.now() - 30_000) }], false],
  ['has a wildcard for the name', ['www.a.test'], ['*.a.test'], true],
  ['has a name in place of the wildcard', ['*.a.test'], ['www.a.test'], false],
  [
    'has the common name as an alternative name',
    ['a.test', { hasAltName: false }],
    ['a.test', { commonName: 'x' }],
    true,
  ],
])('a reload that fails is given a certificate that %s', async (_, oldOne, newOne, isTaken) => {
  const [first, second] = [await certificateFor(...oldOne), await certificateFor(...newOne)];
  const it = await secureSite(first);
  it.clock.advance(1000);
  writeFiles(it.folder, { ...BROKEN, ...filesOf(second) });
  await it.server.reload();
  expect(await shown(it)).toBe(base64Of(isTaken ? second : first));
});

test('a reload keeps the old authorities until their file is whole', async () => {
  const [theirs, other] = await Promise.all(['render', 'other'].map(certificateFor));
  const it = await site('DispatcherCACertificateFile ca.pem\nDispatcherCheckPeerCN Off', {
    renders: [await startRender(undefined, { tls: theirs })],
    render: '/secure "1"',
    files: { 'ca.pem': theirs.cert },
  });
  const statuses = [];
  const [start, most] = [theirs.cert.slice(0, 200), theirs.cert.slice(0, -10)];
  const broken = ['', start, `${other.cert}\n${most}`, `${start}\n${other.cert}`];
  for (const text of [...broken, `${other.cert}\n# Each starts with -----BEGIN\n`]) {
    writeFiles(it.folder, { 'ca.pem': text });
    await it.server.reload();
    statuses.push((await it.get('/live')).status);
  }
  expect(statuses).toEqual([200, 200, 200, 200, 502]);
  expect(it.log.join('\n')).toMatch(/\[E\].*old authorities stay in use.*ca\.pem\): a certificate is cut off/);
});

test('the old authorities are not kept when the configuration names another file', async () => {
  const { cert } = await certificateFor('render');
  const path = `${folderWith({ 'ca.pem': cert })}/ca.pem`;
  const log = [];
  // An empty flag, as from a variable that is not set, counts as none.
  const loader = new CertificateLoader({ renderCa: '' }, (_, message) => log.push(message));
  const first = loader.load(loadHttpd(`DispatcherCACertificateFile ${path}`).configuration);
  const second = loader.load(loadHttpd('DispatcherCACertificateFile /dev/null').configuration, first);
  expect([first.render.ca, second.render.ca]).toEqual([cert, 'none']);
  expect(log).toEqual([expect.stringContaining('(/dev/null): the file is missing, or holds no certificate')]);
});

test('no render is trusted if DispatcherCACertificateFile cannot be read', () => {
  const { configuration } = loadHttpd('DispatcherCACertificateFile missing.pem');
  expect(new CertificateLoader({}, () => {}).load(configuration).render.ca).toBe('none');
});

test.each([
  ['works', {}],
  ['fails', BROKEN],
])('a certificate that is out of date is used, with a warning at a reload that %s', async (_, files) => {
  const pair = await certificateFor('a.test', { notAfterDate: new Date(Date.now() + 3_600_000) });
  const it = await secureSite(pair);
  const warnings = () => it.log.filter((line) => /\[W\].*the certificate for "DNS:a\.test" is valid only/.test(line));
  expect(warnings()).toEqual([]);
  it.clock.advance(7_200_000);
  writeFiles(it.folder, files);
  expect(await it.server.reload()).toBe(files !== BROKEN);
  expect([warnings().length, await shown(it)]).toEqual([1, base64Of(pair)]);
});

test('a key for renders that has no certificate gets a warning', async () => {
  const { cert, key } = await certificateFor('ours');
  for (const renderCert of [undefined, cert]) {
    const it = await site('', { settings: { certificateFiles: certificateFiles({ renderCert, renderKey: key }) } });
    expect(it.log.join().includes('--render-key has no effect')).toBe(renderCert === undefined);
  }
});
