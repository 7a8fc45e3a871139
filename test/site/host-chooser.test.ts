import { expect, test } from 'vitest';
import { locate } from '../../src/inspect/ask/locate.ts';
import { listenersOf } from '../../src/server/workers/listeners.ts';
import { HostChooser } from '../../src/site/host-chooser.ts';
import { SERVER_NAME } from '../../src/site/urls.ts';
import { loadHttpd } from '../support/site.ts';

const host = (address: string, name: string, more = '') =>
  `<VirtualHost ${address}>\nServerName ${name}\n${more}\n</VirtualHost>\n`;

function addressOf(text: string) {
  const [, host, port] = /^\[?(.*?)\]?:(\d+)$/.exec(text);
  return { host, port: Number(port) };
}

/** The name of the host that gets a request for `name`, which has come in at the address `at`. */
function chosen(text: string, { name = 'a', at = '127.0.0.1:8080', listen = [at], secure = false }) {
  const { hosts } = loadHttpd(`ServerName main\n${text}`).configuration.site;
  const addresses = listen.map(addressOf);
  const listeners = listenersOf({ listen: secure ? [] : addresses, tlsListen: secure ? addresses : [] });
  const { host: localAddress, port: localPort } = addressOf(at);
  return new HostChooser(hosts, listeners).choose(name, { localAddress, localPort }, secure).scope.get(SERVER_NAME)
    .name;
}

test.each([
  ['0.0.0.0:80', '192.0.2.1:8080'],
  ['[::]:80', '192.0.2.1:8080'],
  ['_DEFAULT_:80', '192.0.2.1:8080'],
  ['LocalHost:80', '127.0.0.1:8080'],
  ['localhost', '[::1]:8080'],
  ['[0:0:0:0:0:0:0:1]:80', '[::1]:8080'],
])('<VirtualHost %s> is for a connection to %s', (address, at) => {
  expect(chosen(host('*:80', 'other') + host(address, 'a'), { at })).toBe('a');
});

test.each([
  ['192.0.2.9', '198.51.100.1:80', ['198.51.100.1:80'], 'a'],
  ['192.0.2.9', '198.51.100.1:80', ['0.0.0.0:80'], 'a'],
  ['192.0.2.9', '198.51.100.1:80', ['198.51.100.1:80', '192.0.2.9:80'], 'main'],
  ['127.0.0.2', '127.0.0.1:80', ['127.0.0.1:80'], 'a'],
  ['127.0.0.2', '127.0.0.1:80', ['[::]:80'], 'main'],
  ['127.0.0.1', '198.51.100.1:80', ['198.51.100.1:80'], 'main'],
])('with a host for %s, a connection to %s of %j reaches %s', (address, at, listen, expected) => {
  expect(chosen(host(`${address}:80`, 'a'), { at, listen })).toBe(expected);
});

test.each([
  [[8443], 8443, 'public'],
  [[1234], 1234, 'public'],
  [[8443, 9443], 8443, 'public'],
  [[8443, 9443], 9443, 'admin'],
  [[9443, 8443], 9443, 'admin'],
  [[9443, 8443], 8443, 'public'],
])('of the TLS ports %j, %i has the %s host', (ports, port, expected) => {
  const hosts = host('*:9443', 'admin', 'SSLEngine on') + host('*:8443', 'public', 'SSLEngine on');
  const listen = ports.map((each) => `127.0.0.1:${each}`);
  expect(chosen(`Listen 8443\nListen 9443 https\n${hosts}`, { at: `127.0.0.1:${port}`, listen, secure: true })).toBe(
    expected,
  );
});

test('the only listener stands for port 80, even if a Listen names its number', () => {
  expect(chosen(`Listen 80\nListen 8080\n${host('*:8080', 'other')}${host('*:80', 'main-port')}`, {})).toBe(
    'main-port',
  );
});

test('a request without a name gets the first host, and not one with the alias *', () => {
  const text = host('*:80', 'first') + host('*:80', 'any', 'ServerAlias *');
  expect(['', 'a'].map((name) => chosen(text, { name }))).toEqual(['first', 'any']);
});

test("another machine's address may have no port", () => {
  expect(chosen(host('192.0.2.9', 'a'), {})).toBe('a');
});

test('a host answers to the name in its <VirtualHost>, unless that is the ServerName of another', () => {
  const text = host('127.0.0.1:80', 'first') + host('localhost:80', 'second');
  const names = [text, text + host('127.0.0.1:80', 'localhost')].map((each) => chosen(each, { name: 'localhost' }));
  expect(names).toEqual(['second', 'localhost']);
});

test.each(['localhost:80 [::1]:80', 'localhost:81 localhost:80'])('and to one of several, as in %s', (addresses) => {
  expect(chosen(host('127.0.0.1:80', 'first') + host(addresses, 'second'), { name: 'localhost' })).toBe('second');
});

test('but not to the name of an address that the connection did not come to', () => {
  expect(chosen(host('*:80', 'public') + host('*:80 localhost:81', 'admin'), { name: 'localhost' })).toBe('public');
});

test.each([
  [host('localhost:80', 'status') + host('*:80', 'www'), ['www', 'status', 'status', 'www']],
  [host('localhost:80', 'status') + host('localhost:80', 'www'), ['www', 'status', 'status', 'status']],
  [host('127.0.0.1:80 192.0.2.9:80', 'status') + host('*:80', 'www'), ['www', 'status', 'status', 'www']],
  [host('localhost:80', 'status') + host('*:443', 'www'), ['status', 'status', 'status', 'status']],
])('offline, a host for loopback does not hide the public ones (%#)', async (text, expected) => {
  const { configuration } = loadHttpd(text);
  const names = ['www', 'status', 'localhost', 'other'].map(async (name) => {
    const located = await locate(configuration, { url: `http://${name}/a` }, 0);
    return located.host.scope.get(SERVER_NAME).name;
  });
  expect(await Promise.all(names)).toEqual(expected);
});

test('among many hosts, the first with a fitting name or alias is chosen, and else the first of all', () => {
  const text = Array.from({ length: 12 }, (_, at) => host('*:80', `h${at}`, `ServerAlias *.g${at >> 1}`)).join('');
  expect(['h11', 'www.g3', 'unknown'].map((name) => chosen(text, { name }))).toEqual(['h11', 'h6', 'h0']);
});
