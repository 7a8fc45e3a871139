import { expect, test } from 'vitest';
import { addressRanges, forwardedClient } from '../../src/http/address.ts';
import { site } from '../support/site.ts';

test.each([
  ['::1/64', '203.0.113.5', false],
  ['::/0', '203.0.113.5', false],
  ['::/0', '::ffff:cb00:7105', false],
  ['::/0', '2001:db8::1', true],
  ['0.0.0.0/0', '2001:db8::1', false],
  ['203.0.113.77/24', '::FFFF:203.0.113.5', true],
  ['203.0.113.0/24', '203.0.114.0', false],
  ['::ffff:203.0.113.0/120', '203.0.113.255', true],
  ['0.0.0.0/0', 'unknown', false],
  ['fe80::/10', 'fe80::1%eth0', true],
  ['fe80::/10', 'fe80::1%br_0', true],
  ['fe80::/10', 'febf::1%br_0', true],
  ['10.0.0.0/8', '10.0.0.1%x', false],
  ['fe80::1%br_0', 'fe80::1%eth1', true],
  ['fe80:0000:0000:0000:0000:0000:10.1.2.123%eth0', 'fe80::10.1.2.123', true],
  ['fe80:0000:0000:0000:0000:0000:10.1.2.123%eth0', 'fe80::10.1.2.12', false],
])('%s holds %s: %s', (range, address, holds) => {
  expect(addressRanges([range])(address)).toBe(holds);
});

test.each(['10.0.0.1%eth0', 'fe80::1%eth0,10.0.0.1', 'fe80::1%'])('%s is refused as a range', (range) => {
  expect(() => addressRanges([range])).toThrow('is not an address or a CIDR range');
});

test.each([
  ['fe80::1%eth0', 'fe80::1%eth0'],
  ['fe80::1%br_0', 'fe80::1%br_0'],
  ['[fe80::1%br_0]:443', 'fe80::1%br_0'],
  ['fe80::1%a" b', 'fe80::1'],
  ['10.0.0.1%eth0', 'unknown'],
  ['0000:0000:0000:0000:0000:ffff:10.1.2.123%eth0', '10.1.2.123'],
  ['0000:0000:0000:0000:0000:ffff:192.168.100.100%eth0', '192.168.100.100'],
])('the forwarded address %s is %s', (hop, client) => {
  expect(forwardedClient('127.0.0.1', hop, addressRanges(['127.0.0.1']))).toBe(client);
});

const staffOnly = (rule: string) =>
  `RemoteIPHeader X-Client\nRemoteIPInternalProxy 127.0.0.1\n<Location /staff>\n${rule}\n</Location>`;

test.each(['Require ip ::1/64', 'Require expr -R "::/0"', 'Order allow,deny\nAllow from ::/8'])(
  '%j admits no IPv4 visitor',
  async (rule) => {
    const it = await site(staffOnly(rule));
    for (const [address, status] of [
      ['203.0.113.5', 403],
      ['::ffff:203.0.113.5', 403],
      ['::1', 200],
    ]) {
      expect((await it.get('/staff/a', { 'X-Client': address })).status).toBe(status);
    }
  },
);

test('RemoteIPHeader takes a link-local address, whatever its interface is called', async () => {
  const it = await site(staffOnly('<RequireAll>\nRequire all granted\nRequire not ip fe80::/10\n</RequireAll>'));
  expect((await it.get('/staff/a')).status).toBe(200);
  expect((await it.get('/staff/a', { 'X-Client': 'fe80::1%br_lan' })).status).toBe(403);
});

test.each([
  staffOnly('Require ip 127.0.0.0/8'),
  'RewriteEngine On\nRewriteCond %{HTTP:X-Client} .\nRewriteRule ^/staff - [F]',
  'SetEnvIf X-Client . outsider\n<Location /staff>\nDeny from env=outsider\n</Location>',
])('Connection cannot hide a header from %j', async (text) => {
  const it = await site(text);
  expect((await it.get('/staff/a')).status).toBe(200);
  expect((await it.get('/staff/a', { 'X-Client': '203.0.113.5', Connection: 'close, X-Client' })).status).toBe(403);
});

test('Connection takes from the render neither credentials nor what a rule has set', async () => {
  const it = await site('RequestHeader set X-Role guest\nRequestHeader set X-Early 1 early');
  await it.get('/a', { Connection: 'X-Role, X-Early, Cookie, X-Hop', 'X-Role': 'guest', Cookie: 'a=b', 'X-Hop': '1' });
  expect(it.render.seen[0].headers).toMatchObject({ 'x-role': 'guest', 'x-early': '1', cookie: 'a=b' });
  expect(it.render.seen[0].headers['x-hop']).toBeUndefined();
});
