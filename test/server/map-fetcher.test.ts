import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { concernsSource } from '../../src/server/map-fetcher.ts';
import { certificateFiles, certificateFor } from '../support/certificates.ts';
import { FakeClock } from '../support/clock.ts';
import { writeFiles } from '../support/files.ts';
import { startRender, until } from '../support/http.ts';
import { cloudProject, loadProject } from '../support/project.ts';

const YAML = 'opt-in/managed-rewrite-maps.yaml';
const SOURCE = '/conf/site/settings/redirects.txt?all=1';
const files = (more = '') => ({
  [YAML]: `maps:\n- name: moved\n  path: ${SOURCE}\n  ttl: 60\n${more}`,
  'conf.d/rewrites/rewrite.rules':
    'RewriteMap m dbm=sdbm:/tmp/rewrites/moved\nRewriteCond ${m:$1} !=""\nRewriteRule ^(.*)$ ${m:$1} [R=301,L]',
});
const serving = (target: string) => (request, response) =>
  request.url === SOURCE && response.end(`# moved\r\n/was ${target}\r\n`);
const targetOf = async (it) => (await it.get('/was')).headers.location?.replace(/.*\//, '/');
const becomes = (it, target: string) => until(async () => it.clock.advance(1000) ?? (await targetOf(it)) === target);

test('a map is fetched past the filter before the start, and again by its ttl and on a flush of its source', async () => {
  const it = await cloudProject(files(), { script: serving('/first') });
  expect([await targetOf(it), (await it.get('/systemready')).status, (await it.get(SOURCE)).status]).toEqual([
    '/first',
    200,
    404,
  ]);
  it.render.script = serving('/second');
  await it.flush('/content/other');
  expect(it.render.urls().filter((url) => url === SOURCE)).toHaveLength(1);
  await it.flush('/conf/site/settings/redirects/rule-1');
  await until(() => it.render.urls().filter((url) => url === SOURCE).length === 2);
  await becomes(it, '/second');
  it.render.script = serving('/third');
  it.clock.advance(60_000);
  await becomes(it, '/third');
});

test.each([
  ['an error', (_, response) => response.writeHead(500).end()],
  ['JSON', (_, response) => response.end('{"error": "not ready"}')],
  ['a login page', (_, response) => response.end('<!DOCTYPE html>\n/was /login')],
  [
    'a redirect to another host',
    (_, response) => response.writeHead(302, { Location: 'https://blob.invalid/map' }).end(),
  ],
])('after %s the last good map stays, across a restart too', async (_, script) => {
  const it = await cloudProject(files('  wait: true'), { script: serving('/first') });
  it.render.script = script;
  await it.restart();
  expect([await targetOf(it), it.log.join()]).toEqual(['/first', expect.stringContaining('moved was not refreshed')]);
});

test('maps are fetched with the renewed certificate after a reload that fails', async () => {
  const [theirs, first, second] = await Promise.all(['127.0.0.1', 'ours', 'ours'].map(certificateFor));
  const tls = { ...theirs, ca: second.cert, requestCert: true, rejectUnauthorized: false };
  const script = (request, response) => serving(request.socket.authorized ? '/second' : '/first')(request, response);
  const render = await startRender(script, { tls });
  const paths = certificateFiles({ renderCa: theirs.cert, renderCert: first.cert, renderKey: first.key });
  const renders = [{ hostname: '127.0.0.1', address: '127.0.0.1', port: render.port, secure: true }];
  const it = await cloudProject(files(), { render, load: { renders }, settings: { certificateFiles: paths } });
  expect(await targetOf(it)).toBe('/first');
  writeFiles(it.folder, { 'conf.d/rewrites/rewrite.rules': '<Broken' });
  writeFileSync(paths.renderCert, second.cert);
  writeFileSync(paths.renderKey, second.key);
  expect(await it.server.reload()).toBe(false);
  await becomes(it, '/second');
});

test('with wait, the start holds until the map has been loaded', async () => {
  const render = await startRender((_, response) => response.writeHead(503).end());
  const clock = new FakeClock();
  let hasStarted = false;
  const starting = cloudProject(files('wait:true'), { render, clock }).finally(() => {
    hasStarted = true;
  });
  await clock.waiting(5000);
  clock.advance(4000);
  render.script = serving('/first');
  await new Promise(setImmediate);
  expect(hasStarted).toBe(false);
  clock.advance(1000);
  expect(await targetOf(await starting)).toBe('/first');
});

test.each([
  ['maps:\n  - name: a.map\n    path: /a.txt\n    wait: true\n    ttl: 9\n', true, 9],
  ['\uFEFFwait: true\r\nttl: 9\r\nmaps:\r\n- {name: a.map, path: "/a.txt"}\r\n', true, 9],
  ['maps:\n- name: a.map # ours\n    path: /a.txt\n  wait:true\n', true, 300],
  ['maps:\n\t- name: a.map\n\t  path: /a.txt\n', false, 300],
])('the list of maps is read leniently (%#)', (text, waits, ttlSeconds) => {
  expect(loadProject({ [YAML]: text }).configuration.site.managedMaps.maps).toMatchObject([
    { name: 'a.map', target: '/a.txt', waits, ttlSeconds },
  ]);
});

test('a map without a path is an error with its place', () => {
  expect(loadProject({ [YAML]: 'maps:\n- name: a.map\n' }).diagnostics).toContainEqual(
    expect.objectContaining({ code: 'managed-map-invalid', line: 2 }),
  );
});

test.each([
  ['/content/dam/map.txt', '/content/dam/map.txt', true],
  ['/content/dam', '/content/dam/map.txt', true],
  ['/etc/maps/a', '/etc/maps/a/_jcr_content.redirectmap.txt', true],
  ['/etc/maps/ab', '/etc/maps/a/jcr:content.redirectmap.txt', false],
  ['/content/dam/other.txt', '/content/dam/map.txt', false],
])('a flush of %s concerns %s: %s', (handle, source, expected) => {
  expect(concernsSource(handle, source)).toBe(expected);
});
