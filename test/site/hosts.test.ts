import { expect, test } from 'vitest';
import { certificateFor } from '../support/certificates.ts';
import { ask } from '../support/http.ts';
import { site } from '../support/site.ts';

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
